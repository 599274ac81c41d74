"""What a problem is, what an answer is, and what makes an answer proved."""

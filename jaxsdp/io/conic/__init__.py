"""Conic programs, in SDPA's and SeDuMi's formats."""

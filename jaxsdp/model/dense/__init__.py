"""A problem as stacks of dense blocks, which is how the interior-point method sees it."""

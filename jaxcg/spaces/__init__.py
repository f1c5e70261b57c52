"""Which points are allowed: free space, a box and L1's orthants."""

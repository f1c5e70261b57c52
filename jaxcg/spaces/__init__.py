"""Which points are allowed: free space, a box, L1's orthants, manifolds and their product."""

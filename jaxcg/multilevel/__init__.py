"""`preconditioner="multilevel"`: nested grids, their scales, and the machine that measures them."""

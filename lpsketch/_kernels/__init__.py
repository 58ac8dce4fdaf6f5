"""The inner loops. They know nothing but arrays.

`plain` has each loop in NumPy, and documents it. `compiled` has the same signatures in numba
(extra `fast`). `loading.kernels()` returns whichever is in use. Their results differ only by
rounding.
"""

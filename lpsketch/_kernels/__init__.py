"""The inner loops. They know nothing but arrays.

    formulas.py   what they know of a metric
    interface.py  what each loop does, as two protocols
    compiled/     all of them, in numba
    fallback.py   those that sketching and every search need, in NumPy
    loading.py    which of the two is in use; lock.py shelters the compiler

Their results differ only by rounding.
"""

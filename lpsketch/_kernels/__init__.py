"""The inner loops. They know nothing but arrays.

formulas.py  what they know of a metric
arrays.py    the layouts that they read
compiled/    the loops, in numba. The function that calls each says what it does.
loading.py   whether numba is in use; lock.py shelters the compiler
"""

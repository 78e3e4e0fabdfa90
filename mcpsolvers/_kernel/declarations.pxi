# What the names in declarations.py mean in C.

cimport cython
from cpython.exc cimport PyErr_CheckSignals as check_signals
from libc.math cimport (
    acos, acosh, asin, asinh, atan, atanh, ceil, copysign, cos, cosh, exp, floor, hypot, isfinite, isnan, log,
    log10, pow, sin, sinh, sqrt, tan, tanh,
)

cdef extern from "<math.h>":
    const double inf "((double) INFINITY)"
    const double nan "((double) NAN)"

ctypedef bint Flag
ctypedef Py_ssize_t Index
ctypedef Py_ssize_t[::1] Indices
ctypedef unsigned char[:, ::1] Marks
ctypedef double[::1] Vector
ctypedef double[:, ::1] Table
ctypedef const unsigned char[:] GivenBytes
ctypedef const int[:] GivenInts
ctypedef const double[:] GivenVector
ctypedef const double[:, :] GivenTable
ctypedef const double[:, :, ::1] GivenStack

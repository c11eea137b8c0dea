cdef class Arena:
    cdef list owned

    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t item_size) except NULL
    cdef void* keep(self, object helper) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    cdef Py_ssize_t* integers(self, Py_ssize_t count) except NULL
    cdef double* borrow_doubles(self, object array) except? NULL
    cdef Py_ssize_t* borrow_integers(self, object array) except? NULL


cdef void* data_of(object array, str kind) except? NULL

from libc.stdint cimport int64_t

from fermiac._core.memory cimport Arena


cdef enum:
    BITS = 3
    FAN = 8


cdef struct Landmark:
    double x, y, xx, xy, yy
    # How far from its mean, along either axis, it could be matched.
    double reach
    int64_t sightings, last_scan


cdef struct Box:
    double left, right, bottom, top


cdef struct Node:
    int64_t references
    Box box
    Node* children[FAN]
    # A leaf is allocated with room for FAN of these.
    Landmark landmarks[1]


cdef struct Map:
    Node* root
    Py_ssize_t size
    # The levels above the leaves.
    int height


ctypedef void (*Visitor)(const Landmark* landmark, Py_ssize_t index, void* context) noexcept nogil

cdef const Landmark* find(const Map* map, Py_ssize_t index) noexcept nogil
cdef bint store(Map* map, Py_ssize_t index, const Landmark* landmark) noexcept nogil
cdef void visit_near(const Map* map, Box box, Visitor visitor, void* context) noexcept nogil


cdef class Atlas:
    cdef Arena arena
    cdef Py_ssize_t count
    cdef Map* maps
    cdef Map* spare

    cdef void inherit(self, const Py_ssize_t* parents) noexcept nogil

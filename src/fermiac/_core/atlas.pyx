"""A map of landmarks for each particle, shared between them until one of them writes.

A map is a tree with counted references, whose leaves hold landmarks in the order of discovery.
Resampling copies a root's address, and a write copies only the shared nodes above one leaf.
Landmarks that were found together lie together, so each node's bounding box prunes a search.
Different maps may be written from different threads.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

from fermiac._core.platform cimport atomic_add, atomic_load


cdef inline size_t bytes_at(int height) noexcept nogil:
    return sizeof(Node) + (0 if height else (FAN - 1) * sizeof(Landmark))


cdef inline Py_ssize_t branch(Py_ssize_t index, int height) noexcept nogil:
    return index >> (BITS * height) & (FAN - 1)


cdef inline void retain(Node* node) noexcept nogil:
    if node != NULL:
        atomic_add(&node.references, 1)


cdef void release(Node* node) noexcept nogil:
    cdef int k
    if node != NULL and atomic_add(&node.references, -1) == 1:
        for k in range(FAN):
            release(node.children[k])
        free(node)


cdef Node* own(Node** place, int height) noexcept nogil:
    """Make the node at a place one that nothing else refers to; NULL if memory ran out."""
    cdef Node* old = place[0]
    cdef int k
    if old != NULL and atomic_load(&old.references) == 1:
        return old
    cdef size_t size = bytes_at(height)
    cdef Node* new = <Node*>(calloc(1, size) if old == NULL else malloc(size))
    if new == NULL:
        return NULL
    if old == NULL:
        new.box = Box(INFINITY, -INFINITY, INFINITY, -INFINITY)
    else:
        memcpy(&new.box, &old.box, size - sizeof(int64_t))
        for k in range(FAN):
            retain(new.children[k])
        release(old)
    new.references = 1
    place[0] = new
    return new


cdef inline void enclose(Box* box, Box other) noexcept nogil:
    box.left, box.right = min(box.left, other.left), max(box.right, other.right)
    box.bottom, box.top = min(box.bottom, other.bottom), max(box.top, other.top)


cdef inline bint overlap(Box a, Box b) noexcept nogil:
    return (a.left <= b.right) & (b.left <= a.right) & (a.bottom <= b.top) & (b.bottom <= a.top)


cdef inline Box around(const Landmark* landmark) noexcept nogil:
    cdef double reach = landmark.reach
    return Box(landmark.x - reach, landmark.x + reach, landmark.y - reach, landmark.y + reach)


cdef inline Landmark* landmarks_of(const Node* leaf) noexcept nogil:
    return <Landmark*>leaf.landmarks


cdef const Landmark* find(const Map* map, Py_ssize_t index) noexcept nogil:
    cdef const Node* node = map.root
    cdef int height
    for height in range(map.height, 0, -1):
        node = node.children[branch(index, height)]
    return landmarks_of(node) + branch(index, 0)


cdef bint store_below(
    Node** place, int height, Py_ssize_t index, const Landmark* landmark
) noexcept nogil:
    cdef Node* node = own(place, height)
    cdef int k
    if node == NULL:
        return False
    if not height:
        landmarks_of(node)[branch(index, 0)] = landmark[0]
    elif not store_below(&node.children[branch(index, height)], height - 1, index, landmark):
        return False
    node.box = around(landmark)
    for k in range(FAN):
        if node.children[k] != NULL:
            enclose(&node.box, node.children[k].box)
        elif not height and landmarks_of(node)[k].sightings:
            enclose(&node.box, around(landmarks_of(node) + k))
    return True


cdef bint store(Map* map, Py_ssize_t index, const Landmark* landmark) noexcept nogil:
    """Replace a landmark, or append one at index `size`; return whether there was memory."""
    cdef Node* root = NULL
    if index >> (BITS * (map.height + 1)):
        if own(&root, map.height + 1) == NULL:
            return False
        root.children[0] = map.root
        map.root, map.height = root, map.height + 1
    if not store_below(&map.root, map.height, index, landmark):
        return False
    map.size = max(map.size, index + 1)
    return True


cdef void visit_below(
    const Node* node, int height, Py_ssize_t first, const Box* box, Visitor visitor, void* context
) noexcept nogil:
    cdef Py_ssize_t k
    cdef const Landmark* landmark
    for k in range(FAN):
        if not height:
            landmark = landmarks_of(node) + k
            if overlap(around(landmark), box[0]) and landmark.sightings:
                visitor(landmark, first + k, context)
        elif node.children[k] != NULL and overlap(node.children[k].box, box[0]):
            visit_below(
                node.children[k], height - 1, first + (k << BITS * height), box, visitor, context
            )


cdef void visit_near(const Map* map, Box box, Visitor visitor, void* context) noexcept nogil:
    """Visit each landmark whose reach meets a box."""
    if map.root != NULL:
        visit_below(map.root, map.height, 0, &box, visitor, context)


cdef int collect(const Node* node, set found) except -1:
    cdef int k
    if node != NULL and <size_t>node not in found:
        found.add(<size_t>node)
        for k in range(FAN):
            collect(node.children[k], found)
    return 0


cdef class Atlas:
    def __init__(self, Py_ssize_t count):
        self.arena = Arena()
        self.maps = <Map*>calloc(count, sizeof(Map))
        if self.maps == NULL:
            raise MemoryError
        self.count, self.spare = count, <Map*>self.arena.allocate(count, sizeof(Map))

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            release(self.maps[i].root)
        free(self.maps)

    cdef void inherit(self, const Py_ssize_t* parents) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.count):
            self.spare[i] = self.maps[parents[i]]
            retain(self.spare[i].root)
        for i in range(self.count):
            release(self.maps[i].root)
            self.maps[i] = self.spare[i]

    def copy(self):
        cdef Atlas twin = Atlas(self.count)
        cdef Py_ssize_t i
        for i in range(self.count):
            twin.maps[i] = self.maps[i]
            retain(twin.maps[i].root)
        return twin

    def read(self, Py_ssize_t particle):
        """One map, with a row (x, y, xx, xy, yy, sightings) for each landmark."""
        cdef const Landmark* each
        rows = np.empty((self.maps[particle].size, 6))
        for index in range(len(rows)):
            each = find(&self.maps[particle], index)
            rows[index] = each.x, each.y, each.xx, each.xy, each.yy, each.sightings
        return rows

    def n_nodes(self):
        """How many distinct nodes all the maps have between them."""
        cdef set found = set()
        for i in range(self.count):
            collect(self.maps[i].root, found)
        return len(found)

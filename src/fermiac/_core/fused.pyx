"""A run of a tape's instructions that one kernel takes together: see kernels/links.pxi."""

from fermiac._core.frame cimport OUTPUT, STRIPS, address, as_operand
from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Source

from fermiac._core.kernels.dispatch import LINKS

# No kernel has this action, so it leaves the strip as it is.
cdef int KEEP = -1


cdef class FusedRun:
    cdef void point(self, Source* source, place, const Frame* frames, int n_frames) except *:
        """Give a source among the first worker's links, and its twins, the address of a place."""
        cdef Operand value = as_operand(place)
        cdef Py_ssize_t offset = <char*>source - <char*>self.links[0]
        cdef int worker
        for worker in range(n_frames):
            source = <Source*>(<char*>self.links[worker] + offset)
            source.moves = -1 if value.varying and value.slot != STRIPS else 0
            if value.slot < OUTPUT:
                source.start = address(&frames[worker], &value, 0, 0)
        if value.slot >= OUTPUT:
            self.patches[self.n_patches] = Patch(offset, value)
            self.n_patches += 1

    cdef void run(
        self, const Frame* frame, int worker, Py_ssize_t lane, Py_ssize_t count
    ) noexcept nogil:
        cdef char* links = <char*>self.links[worker]
        cdef Py_ssize_t k
        for k in range(self.n_patches):
            (<Source*>(links + self.patches[k].offset)).start = address(
                frame, &self.patches[k].value, 0, lane
            )
        block_kernels().run_links(<Link*>links, self.n_links, count)


cdef list as_links(list instructions):
    """Each action, with the places that it loads, reads and stores. Only a copy loads a scalar."""
    links = []
    for name, out, args, held in instructions:
        loaded, others = args[held], args[:held] + args[held + 1:]
        if loaded.slot == "held":
            loaded = None
        elif name == "copy":
            loaded, others = None, args
        elif not loaded.varying:
            links.append((LINKS["copy"][0], None, (loaded,), None))
            loaded = None
        if name == "copy" and not others:
            links.append((KEEP, None, (), out))
        else:
            links.append((LINKS[name][held], loaded, others, None if out.slot == "held" else out))
    return links


cdef FusedRun fuse(list instructions, const Frame* frames, int n_frames):
    """The frames' own slots must be bound already."""
    cdef FusedRun run = FusedRun()
    cdef list links = as_links(instructions)
    cdef Link* link
    cdef Py_ssize_t k
    cdef int worker, position, scalars, action
    run.arena, run.n_links = Arena(), len(links)
    run.patches = <Patch*>run.arena.allocate(4 * run.n_links, sizeof(Patch))
    run.links = <Link**>run.arena.allocate(n_frames, sizeof(Link*))
    for worker in range(n_frames):
        run.links[worker] = <Link*>run.arena.allocate(run.n_links, sizeof(Link))
    for k, (action, loaded, others, out) in enumerate(links):
        link, scalars = run.links[0] + k, 0
        if loaded is not None:
            run.point(&link.loaded, loaded, frames, n_frames)
        for position, place in enumerate(others):
            run.point(&link.args[position], place, frames, n_frames)
            scalars |= (not place.varying) << position
        if out is not None:
            run.point(&link.out, out, frames, n_frames)
        for worker in range(n_frames):
            run.links[worker][k].action, run.links[worker][k].scalars = action, scalars
    return run

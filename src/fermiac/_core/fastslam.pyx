"""FastSLAM (Montemerlo, Thrun, Koller and Wegbreit, 2002).

Between scans a particle is several candidate poses, moved independently on the tape. A scan
picks one in proportion to its likelihood and weighs the particle by their average. Like FastSLAM
2.0 that proposes with the scan in view, but it asks nothing of the motion model beyond draws.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, fabs, isfinite, log, sin
from libc.string cimport memcpy

from fermiac._core.atlas cimport Atlas, Box, Landmark, Map, find, store, visit_near
from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.lanes cimport fill_padding, gather
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.range_bearing cimport (
    Comparison,
    Pose,
    Reading,
    Sensor,
    compare,
    correct,
    first_sight,
    log_density,
)
from fermiac._core.resampling cimport Resampler
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport MOVE, MUTATE, Key, as_key, fill_uniform, open_stream
from fermiac._core.weights cimport Weights, make_weights, weigh_logs


cdef enum:
    PARTICLES_IN_TASK = 8


cdef struct Search:
    # For each of `count` poses, the best log-density of a reading so far; and the last's match.
    const Sensor* sensor
    Reading reading
    const Pose* poses
    Py_ssize_t count, scan
    double* levels
    Py_ssize_t index
    Comparison comparison


cdef void consider(const Landmark* landmark, Py_ssize_t index, void* context) noexcept nogil:
    cdef Search* search = <Search*>context
    cdef Comparison comparison
    cdef double level
    cdef Py_ssize_t k
    # One scan does not see a landmark twice, unless it says so.
    if landmark.last_scan == search.scan and search.reading.index < 0:
        return
    for k in range(search.count):
        comparison = compare(landmark, search.poses[k], search.reading, search.sensor)
        level = log_density(&comparison)
        if level > search.levels[k]:
            search.levels[k], search.index, search.comparison = level, index, comparison


cdef class Fleet:
    """All that changes in a run. A copy is cheap, since it shares the maps.

    `poses` is indexed (row, candidate), with each particle's candidates together. `lineage` is
    each particle's index at the last scan.
    """

    cdef public object poses, log_weights, lineage
    cdef public Atlas atlas
    cdef public Py_ssize_t n_moves, n_scans
    cdef public double log_likelihood, ess
    cdef public bint depleted

    def copy(self):
        cdef Fleet twin = Fleet()
        twin.poses, twin.log_weights = self.poses.copy(), self.log_weights.copy()
        twin.lineage, twin.atlas = self.lineage.copy(), self.atlas.copy()
        twin.n_moves, twin.n_scans, twin.depleted = self.n_moves, self.n_scans, self.depleted
        twin.log_likelihood, twin.ess = self.log_likelihood, self.ess
        return twin


cdef class Mapper(Job):
    """Takes a fleet through some events. It has `n_candidates` lanes for each particle."""

    cdef Arena arena
    cdef Fleet fleet
    cdef Team team
    cdef Schedule motion
    cdef Resampler resampler
    cdef Sensor sensor
    cdef Key key
    cdef Weights weights
    cdef Py_ssize_t count, n_candidates, lanes, stride, rows, batch, span
    cdef double threshold, unmatched
    cdef double* poses
    cdef double* moved
    cdef double* log_weights
    cdef double* uniforms
    cdef double* levels
    cdef Pose* candidates
    cdef Py_ssize_t* lineage
    cdef Py_ssize_t* parents
    cdef Py_ssize_t* chosen
    cdef bint out_of_memory
    # The scan in progress, or NULL during a move.
    cdef const Reading* readings
    cdef Py_ssize_t n_readings

    def __init__(
        self, Py_ssize_t count, Py_ssize_t n_candidates, Py_ssize_t rows, Py_ssize_t batch, sensor,
        double threshold, key, int workers,
    ):
        cdef Arena arena = Arena()
        self.arena, self.key, self.threshold, self.batch = arena, as_key(key), threshold, batch
        self.count, self.n_candidates, self.rows = count, n_candidates, rows
        self.lanes, self.stride = count * n_candidates, padded(count * n_candidates)
        self.sensor = Sensor(sensor[0], sensor[1], sensor[2])
        self.unmatched = -0.5 * sensor[2] ** 2 - log(2 * M_PI * sensor[0] * sensor[1])
        self.resampler = Resampler("systematic", count, count)
        make_weights(&self.weights, arena, count, NULL)
        self.moved, self.uniforms = arena.doubles(rows * self.stride), arena.doubles(count)
        self.levels = arena.doubles(2 * workers * padded(n_candidates))
        self.candidates = <Pose*>arena.allocate(workers * padded(n_candidates), sizeof(Pose))
        self.parents, self.chosen = arena.integers(count), arena.integers(self.lanes)

    def run(self, Fleet fleet, Schedule motion, table, events, starts, readings, trail, Team team):
        """An event is a row for the motion's `table`, and then its readings, from `starts`.

        It moves if its dt is above zero. `trail` is None, or arrays for the poses and the lineage
        at each scan. Return None, or the event that failed and its lane at fault, which is -1 if
        no weight was left.
        """
        cdef Arena arena = Arena()
        cdef Py_ssize_t event, width = events.shape[1], n_events = len(events), lane = -1
        cdef Py_ssize_t capacity = len(table), first_scan = fleet.n_scans
        cdef double* ring = arena.borrow_doubles(table)
        cdef double* row
        cdef const double* rows = arena.borrow_doubles(events)
        cdef const Py_ssize_t* bounds = arena.borrow_integers(starts)
        cdef const Reading* all_readings = <Reading*>arena.borrow_doubles(readings)
        cdef double* poses = NULL if trail is None else arena.borrow_doubles(trail[0])
        cdef Py_ssize_t* lineages = NULL if trail is None else arena.borrow_integers(trail[1])
        cdef bint failed = False
        self.fleet, self.motion, self.team, self.out_of_memory = fleet, motion, team, False
        self.poses = arena.borrow_doubles(fleet.poses)
        self.log_weights = arena.borrow_doubles(fleet.log_weights)
        self.lineage = arena.borrow_integers(fleet.lineage)
        with nogil:
            for event in range(n_events):
                if rows[event * width + 2] > 0:
                    row = ring + (fleet.n_moves + 1) % capacity * width
                    memcpy(row, rows + event * width, 8 * width)
                    row[0] = fleet.n_moves + 1
                    lane = self.move()
                    failed = lane >= 0
                if bounds[event + 1] > bounds[event] and not failed:
                    failed = not self.observe(
                        all_readings + bounds[event], bounds[event + 1] - bounds[event]
                    )
                    self.record(poses, lineages, fleet.n_scans - 1 - first_scan)
                if failed:
                    break
                team.steps_done = event + 1
        self.fleet = None
        if self.out_of_memory:
            raise MemoryError("there is no memory left for the maps")
        return (event, lane) if failed else None

    cdef int resample(self) except -1 nogil:
        cdef Py_ssize_t i
        if not self.fleet.depleted:
            return 0
        weigh_logs(&self.weights, self.log_weights)
        self.resampler.draw(self.team, &self.weights, self.parents, self.key, self.fleet.n_scans)
        self.fleet.atlas.inherit(self.parents)
        for i in range(self.count):
            self.lineage[i], self.log_weights[i] = self.parents[i], -log(<double>self.count)
            self.parents[i] *= self.n_candidates
        self.restart(self.parents)
        self.fleet.depleted = False
        return 0

    cdef void restart(self, const Py_ssize_t* lanes) noexcept nogil:
        """Put all the candidates of each particle at the pose in its lane."""
        cdef Py_ssize_t i, k
        for i in range(self.count):
            for k in range(self.n_candidates):
                self.chosen[i * self.n_candidates + k] = lanes[i]
        gather(self.moved, self.stride, self.poses, self.stride, self.chosen, self.rows, self.lanes)
        memcpy(self.poses, self.moved, 8 * self.rows * self.stride)

    cdef Py_ssize_t move(self) except -2 nogil:
        """Return the first lane that is not finite, or else -1."""
        cdef Py_ssize_t row, i
        cdef double invalid = 0
        self.resample()
        self.motion.select(self.fleet.n_moves + 1)
        cdef bint calls_python = self.motion.machine.calls_python
        self.readings, self.span = NULL, self.batch if calls_python else BLOCK
        self.team.run(self, (self.lanes + self.span - 1) // self.span, not calls_python)
        fill_padding(self.moved, self.stride, self.rows, self.lanes)
        for i in range(self.rows * self.stride):
            invalid = invalid if self.moved[i] - self.moved[i] == 0 else 1
        for i in range(self.lanes if invalid else 0):
            for row in range(self.rows):
                if not isfinite(self.moved[row * self.stride + i]):
                    return i
        memcpy(self.poses, self.moved, 8 * self.rows * self.stride)
        self.fleet.n_moves += 1
        return -1

    cdef int observe(self, const Reading* readings, Py_ssize_t count) except -1 nogil:
        """Return whether any weight is left."""
        cdef Stream stream
        self.resample()
        self.fleet.n_scans += 1
        open_stream(&stream, self.key, MUTATE, self.fleet.n_scans, 0)
        fill_uniform(&stream, self.uniforms, self.count)
        self.readings, self.n_readings = readings, count
        self.team.run(self, (self.count + PARTICLES_IN_TASK - 1) // PARTICLES_IN_TASK, True)
        self.restart(self.parents)
        cdef double log_total = self.normalise()
        # So large a total has lost, to rounding, the part that makes the weights sum to one.
        if 1e6 < fabs(log_total) < INFINITY:
            self.normalise()
        self.fleet.log_likelihood += log_total
        self.fleet.ess = self.weights.ess
        self.fleet.depleted = self.threshold == 1 or self.weights.ess < self.threshold * self.count
        return isfinite(log_total) and not self.out_of_memory

    cdef double normalise(self) noexcept nogil:
        """Divide the weights by their total, and return its logarithm."""
        cdef Py_ssize_t i
        weigh_logs(&self.weights, self.log_weights)
        for i in range(self.count):
            self.log_weights[i] -= self.weights.log_total
        return self.weights.log_total

    cdef void record(self, double* poses, Py_ssize_t* lineages, Py_ssize_t scan) noexcept nogil:
        cdef Py_ssize_t i, row
        for i in range(self.count):
            if poses != NULL:
                lineages[scan * self.count + i] = self.lineage[i]
                for row in range(self.rows):
                    poses[(scan * self.count + i) * self.rows + row] = (
                        self.poses[row * self.stride + i * self.n_candidates]
                    )
            self.lineage[i] = i

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t particle, start = index * self.span
        cdef Stream stream
        if self.readings != NULL:
            start = index * PARTICLES_IN_TASK
            for particle in range(start, min(self.count, start + PARTICLES_IN_TASK)):
                self.log_weights[particle] += self.update(particle, worker)
            return 0
        open_stream(&stream, self.key, MOVE, self.fleet.n_moves, index)
        self.motion.machine.bind(worker, STATE, self.poses + start, self.stride)
        self.motion.machine.bind(worker, OUTPUT, self.moved + start, self.stride)
        return self.motion.run(worker, min(self.span, self.lanes - start), &stream)

    cdef void match(self, Search* search, const Map* map, Reading reading) noexcept nogil:
        """A reading of no landmark so far has index `map.size`."""
        cdef Py_ssize_t k, known = <Py_ssize_t>reading.index
        search.reading, search.index = reading, map.size
        for k in range(search.count):
            search.levels[k] = self.unmatched if known < 0 else -INFINITY if known < map.size else 0
        if known >= 0:
            if known < map.size:
                consider(find(map, known), known, search)
            return
        cdef Pose first = search.poses[0], pose
        cdef double spread = 0
        for k in range(1, search.count):
            pose = search.poses[k]
            spread = max(spread, max(abs(pose.x - first.x), abs(pose.y - first.y))
                         + reading.range * abs(pose.heading - first.heading))
        spread += self.sensor.gate * (
            self.sensor.range_noise + reading.range * self.sensor.bearing_noise
        )
        cdef double x = first.x + reading.range * cos(first.heading + reading.bearing)
        cdef double y = first.y + reading.range * sin(first.heading + reading.bearing)
        visit_near(map, Box(x - spread, x + spread, y - spread, y + spread), consider, search)

    cdef double update(self, Py_ssize_t particle, int worker) noexcept nogil:
        """Pick the particle's pose and correct its map; return the log-weight."""
        cdef Map* map = &self.fleet.atlas.maps[particle]
        cdef Py_ssize_t j, k, room = padded(self.n_candidates), lane = particle * self.n_candidates
        cdef Pose* poses = self.candidates + worker * room
        cdef double log_weight = 0
        cdef Landmark landmark
        cdef Search search
        for k in range(self.n_candidates):
            poses[k] = Pose(self.poses[lane + k], self.poses[self.stride + lane + k],
                            self.poses[2 * self.stride + lane + k])
        search.sensor, search.scan = &self.sensor, self.fleet.n_scans
        search.poses, search.count = poses, self.n_candidates
        search.levels = self.levels + 2 * worker * room
        k = 0 if self.n_candidates == 1 else self.choose(&search, map, particle, &log_weight)
        self.parents[particle] = lane + k
        search.poses, search.count = poses + k, 1
        for j in range(self.n_readings):
            self.match(&search, map, self.readings[j])
            if search.levels[0] == -INFINITY:
                # No weight is left, but the map must keep the others' numbering.
                log_weight = -INFINITY
                continue
            log_weight += search.levels[0]
            if search.index == map.size:
                landmark = first_sight(poses[k], self.readings[j], &self.sensor)
            else:
                landmark = find(map, search.index)[0]
                correct(&landmark, &search.comparison, &self.sensor)
            landmark.sightings, landmark.last_scan = landmark.sightings + 1, search.scan
            if not store(map, search.index, &landmark):
                self.out_of_memory = True
                break
        return log_weight

    cdef Py_ssize_t choose(
        self, Search* search, const Map* map, Py_ssize_t particle, double* log_weight
    ) noexcept nogil:
        """Draw a candidate by the map as it stands, and give the log-weight for that choice."""
        cdef Py_ssize_t j, k, picked = 0, count = self.n_candidates
        cdef double* totals = search.levels + padded(count)
        cdef double top = -INFINITY, total = 0
        for k in range(count):
            totals[k] = 0
        for j in range(self.n_readings):
            self.match(search, map, self.readings[j])
            for k in range(count):
                totals[k] += search.levels[k]
        for k in range(count):
            top = max(top, totals[k])
        if top == -INFINITY:
            return 0
        for k in range(count):
            totals[k] = exp(totals[k] - top)
            total += totals[k]
        cdef double rest = self.uniforms[particle] * total
        for k in range(count):
            picked = k if totals[k] > 0 else picked
            rest -= totals[k]
            if rest < 0:
                break
        log_weight[0] = log(total / (count * totals[picked]))
        return picked

# The extended Kalman filter of one landmark that is seen by its range and bearing.

from libc.math cimport M_PI, atan2, cos, floor, log, sin, sqrt

from fermiac._core.atlas cimport Landmark


cdef struct Pose:
    double x, y, heading


cdef struct Sensor:
    double range_noise, bearing_noise, gate


cdef struct Reading:
    double range, bearing
    # The landmark's index, or -1 if it is not known.
    double index


cdef struct Comparison:
    # Everything is in the frame of the line of sight, along it and across it, in units of length.
    double distance, cosine, sine
    double miss_along, miss_across
    # The landmark's covariance, the sensor's variances, and the determinant of their sum.
    double along, mixed, across, noise_along, noise_across, determinant


cdef inline Comparison compare(
    const Landmark* mark, Pose pose, Reading reading, const Sensor* sensor
) noexcept nogil:
    cdef Comparison c
    cdef double dx = mark.x - pose.x, dy = mark.y - pose.y
    cdef double turn = reading.bearing + pose.heading - atan2(dy, dx)
    c.distance = sqrt(dx * dx + dy * dy)
    if c.distance < 1e-6 * sensor.range_noise:
        c.distance = dx = 1e-6 * sensor.range_noise
        dy = 0
    c.cosine, c.sine = dx / c.distance, dy / c.distance
    c.miss_along = reading.range - c.distance
    c.miss_across = (turn - 2 * M_PI * floor(turn / (2 * M_PI) + 0.5)) * c.distance
    cdef double cc = c.cosine * c.cosine, cs = c.cosine * c.sine, ss = c.sine * c.sine
    c.along = cc * mark.xx + 2 * cs * mark.xy + ss * mark.yy
    c.across = ss * mark.xx - 2 * cs * mark.xy + cc * mark.yy
    c.mixed = cs * (mark.yy - mark.xx) + (cc - ss) * mark.xy
    c.noise_along = sensor.range_noise * sensor.range_noise
    c.noise_across = sensor.bearing_noise * c.distance * sensor.bearing_noise * c.distance
    c.determinant = (c.along + c.noise_along) * (c.across + c.noise_across) - c.mixed * c.mixed
    return c


cdef inline double log_density(const Comparison* c) noexcept nogil:
    """Of the reading, for a unit of range and a radian."""
    cdef double squares = (
        c.miss_along * c.miss_along * (c.across + c.noise_across)
        - 2 * c.miss_along * c.miss_across * c.mixed
        + c.miss_across * c.miss_across * (c.along + c.noise_along)
    )
    return -0.5 * (
        squares / c.determinant + log(4 * M_PI * M_PI * c.determinant / (c.distance * c.distance))
    )


cdef inline void set_covariance(
    Landmark* mark, double cosine, double sine, double along, double mixed, double across,
    const Sensor* sensor,
) noexcept nogil:
    cdef double cc = cosine * cosine, cs = cosine * sine, ss = sine * sine
    mark.xx = cc * along - 2 * cs * mixed + ss * across
    mark.yy = ss * along + 2 * cs * mixed + cc * across
    mark.xy = cs * (along - across) + (cc - ss) * mixed
    mark.reach = 2 * sensor.gate * sqrt(along + across)


cdef inline void correct(Landmark* mark, const Comparison* c, const Sensor* sensor) noexcept nogil:
    """The covariance is P (P + R)^-1 R, written with no difference that could cancel."""
    cdef double inverse = 1 / c.determinant, own = max(0.0, c.along * c.across - c.mixed * c.mixed)
    cdef double gain_along = (own + c.along * c.noise_across) * inverse
    cdef double gain_across = (own + c.across * c.noise_along) * inverse
    cdef double mixed = c.mixed * inverse
    cdef double along = gain_along * c.miss_along + mixed * c.noise_along * c.miss_across
    cdef double across = gain_across * c.miss_across + mixed * c.noise_across * c.miss_along
    mark.x += c.cosine * along - c.sine * across
    mark.y += c.sine * along + c.cosine * across
    set_covariance(
        mark, c.cosine, c.sine, gain_along * c.noise_along, mixed * c.noise_along * c.noise_across,
        gain_across * c.noise_across, sensor,
    )


cdef inline Landmark first_sight(Pose pose, Reading reading, const Sensor* sensor) noexcept nogil:
    cdef double angle = pose.heading + reading.bearing
    cdef double across = reading.range * sensor.bearing_noise
    cdef double cosine = cos(angle), sine = sin(angle)
    cdef Landmark mark
    mark.x, mark.y = pose.x + reading.range * cosine, pose.y + reading.range * sine
    mark.sightings = mark.last_scan = 0
    set_covariance(
        &mark, cosine, sine, sensor.range_noise * sensor.range_noise, 0, across * across, sensor
    )
    return mark

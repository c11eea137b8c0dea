"""The kernels compiled for AVX2, with FMA and BMI2."""

include "module.pxi"

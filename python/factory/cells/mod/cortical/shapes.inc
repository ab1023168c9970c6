: Shared by the channels of Hay et al. (2011) and Markram et al. (2015). The mechanisms and their
: densities have the names that Blue Brain's packages use, so that the two can share a column.

UNITS {
    (mA) = (milliamp)
    (mV) = (millivolt)
    (mM) = (milli/liter)
    (S) = (siemens)
}

: x / (1 - exp(-x/k)), continued through its removable singularity at x = 0.
FUNCTION linoid(x, k) {
    if (fabs(x) < 1e-6*k) {
        linoid = k + x/2
    } else {
        linoid = x/(1 - exp(-x/k))
    }
}

FUNCTION logistic(x) {
    logistic = 1/(1 + exp(-x))
}

: From 21 to 34 degrees. It is fixed, whatever the temperature of the simulation.
FUNCTION warming() {
    warming = 2.3^1.3
}

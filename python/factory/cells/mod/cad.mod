TITLE Calcium in a shell under the membrane, as in Mainen and Sejnowski (1996)

NEURON {
    SUFFIX cad
    USEION ca READ ica WRITE cai
    RANGE depth, decay
}

UNITS {
    (mA) = (milliamp)
    (mM) = (milli/liter)
    (um) = (micron)
    FARADAY = (faraday) (coulomb)
}

PARAMETER {
    depth = 0.1 (um)
    decay = 200 (ms)
    rest = 1e-4 (mM)
}

ASSIGNED { ica (mA/cm2) }

STATE { cai (mM) }

INITIAL { cai = rest }

BREAKPOINT { SOLVE shell METHOD derivimplicit }

DERIVATIVE shell {
    LOCAL influx
    influx = -1e4*ica/(2*FARADAY*depth)
    if (influx < 0) {
        influx = 0  : an outward current does not empty the shell
    }
    cai' = influx + (rest - cai)/decay
}

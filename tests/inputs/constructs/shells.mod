: Calcium in shells with a buffer and a pump: COMPARTMENT, f_flux and b_flux, and an ion read again.
NEURON { SUFFIX shells  USEION ca READ cai, cao WRITE cai  NONSPECIFIC_CURRENT i  RANGE pumps }
PARAMETER { pumps = 1e-3 }
ASSIGNED { v  i  diam  cai  cao  share[2]  pumped }
STATE { ca[2] buffer bound pump busy }
INITIAL {
    cai = 1
    VERBATIM
    cai = _ion_cai;
    ENDVERBATIM
    FROM k = 0 TO 1 { ca[k] = cai  share[k] = (k + 1)/3 }
    buffer = 0.01
    pump = pumps
}
BREAKPOINT {
    SOLVE move METHOD sparse
    i = 5e-3*(cai/(cai + 1e-3) + 5*pumped)*(v + 80)
}
KINETIC move {
    COMPARTMENT k, diam*share[k] {ca}
    COMPARTMENT diam*share[0] {buffer bound}
    COMPARTMENT 2*diam {pump busy}
    ~ ca[0] << (0.05/(1 + exp(-(v + 30)/8)))
    ~ ca[0] <-> ca[1] (3, 3)
    ~ ca[0] + buffer <-> bound (300, 0.5)
    ~ ca[0] + pump <-> busy (5000, 2)
    ~ busy <-> pump + cao (20, 1e-3)
    pumped = f_flux - b_flux
    CONSERVE pump + busy = 2*diam*pumps
    cai = ca[0]
}

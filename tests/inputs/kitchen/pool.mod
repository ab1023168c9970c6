: Coupled nonlinear states, and a concentration that is copied from one of them.
NEURON { SUFFIX pool  USEION ca READ ica WRITE cai  RANGE pump }
CONSTANT { kd = 1e-3 }
PARAMETER { pump = 4e-4 }
ASSIGNED { ica  cai }
STATE { unbound  bound }
INITIAL { unbound = 1e-4  cai = unbound }
BREAKPOINT { SOLVE change METHOD derivimplicit }
DERIVATIVE change {
    unbound' = -0.5*ica - pump*unbound/(unbound + kd) - 20*unbound*(0.01 - bound) + 0.05*bound
    bound' = 20*unbound*(0.01 - bound) - 0.05*bound
    cai = unbound
}

NEURON { SUFFIX store  USEION ca READ ica WRITE cai }
ASSIGNED { ica (mA/cm2) }
STATE { cai (mM) }
INITIAL { cai = 1e-4 }
BREAKPOINT { SOLVE filling METHOD cnexp }
DERIVATIVE filling { cai' = -0.5*ica - (cai - 1e-4)/20 }

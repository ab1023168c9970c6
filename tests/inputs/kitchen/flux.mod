: A Goldman-Hodgkin-Katz current with an instantaneous gate: nonlinear in v.
NEURON { SUFFIX flux  USEION ca READ cai, cao WRITE ica  RANGE p  GLOBAL half }
UNITS { F = (faraday) (coulomb)  R = (k-mole) (joule/degC) }
PARAMETER { p = 2e-5  half = -20 (mV) }
ASSIGNED { v (mV)  celsius  cai  cao  ica }
BREAKPOINT {
    LOCAL z
    z = 2e-3*F*v/(R*(celsius + 273.15))
    ica = p*2e-3*F*(cai*bernoulli(-z) - cao*bernoulli(z))/(1 + exp((half - v)/6))^2
}
FUNCTION bernoulli(z) {
    if (fabs(z) < 1e-4) { bernoulli = 1 - z/2 } else { bernoulli = z/(exp(z) - 1) }
}

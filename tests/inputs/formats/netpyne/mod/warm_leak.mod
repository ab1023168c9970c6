: A potassium leak that grows with the temperature and with the potassium outside.
NEURON {
    SUFFIX warm_leak
    USEION k READ ko, ek WRITE ik
    RANGE g
    GLOBAL gain
}
PARAMETER {
    g = 1e-5 (S/cm2)
    gain = 1
}
ASSIGNED { v (mV)  celsius (degC)  ko (mM)  ek (mV)  ik (mA/cm2) }
BREAKPOINT { ik = gain * g * ko * celsius / 10 * (v - ek) }

FUNCTION boltzmann(v (mV), half (mV), slope (mV)) {
    boltzmann = 1/(1 + exp((half - v)/slope))
}

: The same curve and its mirror image, for gates whose slope a fit holds fixed. One factor is then
: of the voltage alone, which gates share and a table can hold, wherever their midpoints move.
FUNCTION rising(v (mV), half (mV), slope (mV)) {
    rising = 1/(1 + exp(half/slope)*exp(-v/slope))
}

FUNCTION falling(v (mV), half (mV), slope (mV)) {
    LOCAL odds
    odds = exp(half/slope)*exp(-v/slope)
    falling = odds/(1 + odds)
}

: From 0 at rest towards 1 after much firing.
FUNCTION worn(use, half) {
    worn = use/(use + half)
}

: Stands for what enters the cell in a spike. Its mean is 1 at twenty spikes of 1 ms a second.
FUNCTION influx(v (mV), half (mV)) {
    influx = 50*rising(v, half, 3)
}

: C as NEURON 7 took it, and an ion variable in CONSTANT.
NEURON { SUFFIX dated  THREADSAFE  USEION ca READ cao  NONSPECIFIC_CURRENT i  RANGE g  POINTER rng }
PARAMETER { g = 1e-4 }
CONSTANT { cao = 7 (mM)  offset = -70 }
ASSIGNED { v  i  rng }
VERBATIM
double nrn_random_pick(void* r);
void* nrn_random_arg(int argpos);
extern double* vector_vec();
extern int vector_capacity();
extern void* vector_arg();
ENDVERBATIM
BREAKPOINT { i = g*(v - offset - cao) }
PROCEDURE use() {
    VERBATIM
    void** stream = (void**)(&_p_rng);
    *stream = nrn_random_arg(1);
    ENDVERBATIM
}
FUNCTION pick() {
    VERBATIM
    _lpick = _p_rng ? nrn_random_pick(_p_rng) : scop_random(1);
    ENDVERBATIM
}
FUNCTION again() {
    VERBATIM
    double *where, *hoc_pgetarg();
    long nrn_get_random_sequence(void* r);
    void nrn_set_random_sequence(void* r, int val);
    where = hoc_pgetarg(1);
    nrn_set_random_sequence(_p_rng, nrn_get_random_sequence(_p_rng) - 1);
    _lagain = *where = pick(_p, _ppvar, _thread, _nt);
    ENDVERBATIM
}
FUNCTION unseeded() { unseeded = scop_random(1) }
FUNCTION last() {
    VERBATIM
    double* held = (double*)vector_arg(1);
    _llast = vector_vec(held)[vector_capacity(held) - 1];
    ENDVERBATIM
}

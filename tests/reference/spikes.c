/* The times at which a Hindmarsh-Rose neuron's potential rises through zero, by RK4. p = (b, r, I). */

static void field(const double *p, const double *s, double *f) {
    f[0] = s[1] + (p[0] - s[0]) * s[0] * s[0] - s[2] + p[2];
    f[1] = 1 - 5 * s[0] * s[0] - s[1];
    f[2] = p[1] * (4 * (s[0] + 1.6) - s[2]);
}

static void step(const double *p, double h, const double *s, double *next) {
    const double nodes[] = {0, 0.5, 0.5, 1}, weights[] = {1, 2, 2, 1};
    double f[3] = {0}, sum[3] = {0}, stage[3];
    for (int k = 0; k < 4; k++) {
        for (int i = 0; i < 3; i++) stage[i] = s[i] + nodes[k] * h * f[i];
        field(p, stage, f);
        for (int i = 0; i < 3; i++) sum[i] += weights[k] * f[i];
    }
    for (int i = 0; i < 3; i++) next[i] = s[i] + h * sum[i] / 6;
}

/* Take n steps of the length h. Each spike is located by bisection of its step. Give the number of spikes. */
int run(const double *p, double *s, double h, int n, double *times) {
    int count = 0;
    for (int i = 0; i < n; i++) {
        double next[3], trial[3], below = 0, above = h;
        step(p, h, s, next);
        if (s[0] < 0 && next[0] >= 0) {
            for (int k = 0; k < 30; k++) {
                step(p, (below + above) / 2, s, trial);
                *(trial[0] < 0 ? &below : &above) = (below + above) / 2;
            }
            times[count++] = i * h + above;
        }
        for (int k = 0; k < 3; k++) s[k] = next[k];
    }
    return count;
}

/* Two copies of an adaptive neuron that feel the same noise, by the Euler-Maruyama method.
 *
 *     dv = (mu - v - w + square v^2) dt + sigma (1 + slope v) dW1,    dw = (v / 2 - w) / 2 dt + rho dW2
 *
 * At v = 1, v becomes 0 and w becomes keep w + 0.2. Then v stands still for the time pause.
 * Near the threshold and near the end of a pause, the steps shrink until they resolve the lag between the copies.
 * The exponent's bias is of the order sqrt(APART), since that lag has a heavy tail.
 */
#include <math.h>
#include <stdint.h>

#define APART 1e-7
#define LONGEST 1e-3
#define SHORTEST 1e-24
#define BLOCKS 20

static uint64_t state = 88172645463325252u;

static double uniform(void) {
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return ((state >> 11) + 0.5) / 9007199254740992.0;
}

/* For each block of this duration, `out` gets the rate, the exponent and the mean of v^2. */
void neuron(const double *p, double duration, double *out) {
    double mu = p[0], sigma = p[1], slope = p[2], square = p[3], rho = p[4], keep = p[5], pause = p[6];
    double v[2] = {0, APART}, w[2] = {0, 0}, waits[2] = {0, 0};
    for (int block = -1; block < BLOCKS; block++) {
        double t = 0, growth = 0, squares = 0, since = 0, spikes[2] = {0, 0};
        while (t < duration || since > 0) {
            double dt = LONGEST, drift[2], noise[2];
            for (int i = 0; i < 2; i++) {
                drift[i] = mu - v[i] - w[i] + square * v[i] * v[i], noise[i] = sigma * (1 + slope * v[i]);
                double by_noise = (1 - v[i]) / (5.5 * noise[i]), by_drift = (1 - v[i]) / fabs(2 * drift[i]);
                dt = fmin(dt, waits[i] > 0 ? waits[i] : fmax(fmin(by_noise * by_noise, by_drift), SHORTEST));
            }
            double radius = sqrt(-2 * dt * log(uniform())), angle = 2 * M_PI * uniform();
            squares += v[0] * v[0] * dt, t += dt, since += dt;
            for (int i = 0; i < 2; i++) {
                w[i] += (v[i] / 2 - w[i]) / 2 * dt + rho * radius * sin(angle);
                if (waits[i] > 0) waits[i] -= dt;
                else v[i] += drift[i] * dt + noise[i] * radius * cos(angle);
                if (v[i] >= 1) v[i] = 0, w[i] = keep * w[i] + 0.2, waits[i] = pause, spikes[i]++;
            }
            /* The copies are compared only between spikes. One that has missed a spike is compared after a while. */
            if (since > 0.5 && waits[0] <= 0 && waits[1] <= 0 && (spikes[0] == spikes[1] || since > 5)) {
                double factor = hypot(v[1] - v[0], w[1] - w[0]) / APART;
                if (v[0] > 1 - 10 * APART) continue;
                if (factor == 0) v[1] += APART * 1e-7, factor = 1e-7; /* Rounding has merged them. */
                v[1] = v[0] + (v[1] - v[0]) / factor, w[1] = w[0] + (w[1] - w[0]) / factor;
                growth += log(factor), since = 0, spikes[1] = spikes[0];
            }
        }
        if (block >= 0) out[3 * block] = spikes[0] / t, out[3 * block + 1] = growth / t, out[3 * block + 2] = squares / t;
    }
}

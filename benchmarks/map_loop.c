/* The map workload by hand, as a bound on what a CPU can do: no labels, one tangent, the other exponent from the
   determinant, and 32 points side by side so that the compiler vectorises. */
#include <math.h>

enum { LANES = 32, STRIDE = 128 };

void spectra(long points, long iterates, const double *a_all, const double *d_all, double *out) {
    for (long first = 0; first + LANES <= points; first += LANES) {
        const double b = 0.2, *a = a_all + first, *d = d_all + first;
        double x[LANES], y[LANES], v[LANES], w[LANES], det[LANES], growth[LANES], volume[LANES];
        for (int i = 0; i < LANES; i++)
            x[i] = 0.3, y[i] = 0.5, v[i] = 0.8, w[i] = 0.6, det[i] = 1, growth[i] = volume[i] = 0;
        for (long done = 0; done < iterates; done += STRIDE) {
            for (int k = 0; k < STRIDE; k++)
                for (int i = 0; i < LANES; i++) {
                    double rate = a[i] * (1 - x[i]) - b * y[i];
                    double xx = rate - a[i] * x[i], xy = -b * x[i], yx = d[i] * y[i], yy = d[i] * x[i];
                    double next = xx * v[i] + xy * w[i];
                    w[i] = yx * v[i] + yy * w[i];
                    v[i] = next;
                    det[i] *= xx * yy - xy * yx;
                    x[i] *= rate;
                    y[i] *= yy;
                }
            for (int i = 0; i < LANES; i++) {
                double length = sqrt(v[i] * v[i] + w[i] * w[i]);
                v[i] /= length, w[i] /= length;
                growth[i] += log(length), volume[i] += log(fabs(det[i])), det[i] = 1;
            }
        }
        for (int i = 0; i < LANES; i++) {
            out[2 * (first + i)] = growth[i] / iterates;
            out[2 * (first + i) + 1] = (volume[i] - growth[i]) / iterates;
        }
    }
}

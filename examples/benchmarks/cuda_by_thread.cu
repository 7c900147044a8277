// Levenberg-Marquardt with a thread for each fit. cuda_peers.py defines the sizes and the model.
// A block copies its curves to shared memory once, and all else is in registers.

constexpr int BLOCK = 64, SUMS = (N + 1) * (N + 2) / 2;
#define AT(i, j) ((i) * ((i) + 1) / 2 + (j))  // in a lower triangle, whose last row is that of the residuals
#define EACH _Pragma("unroll") for

// J gets the derivatives at one point, and the model's value is returned.
struct peak {
    real a, m, inverse, c, scale;
    __device__ peak(const real *p) : a(p[0]), m(p[1]), inverse(1 / p[2]), c(p[3]), scale(a * inverse) {}
    __device__ real operator()(const real *t, real *J) const {
        real z = (t[0] - m) * inverse, e = EXP(real(-0.5) * z * z), q = scale * e * z;
        J[0] = e, J[1] = q, J[2] = q * z, J[3] = 1;
        return a * e + c;
    }
};
struct spot {
    real a, x, y, inverse, c, scale;
    __device__ spot(const real *p) : a(p[0]), x(p[1]), y(p[2]), inverse(1 / p[3]), c(p[4]), scale(a * inverse) {}
    __device__ real operator()(const real *t, real *J) const {
        real u = (t[0] - x) * inverse, v = (t[POINTS] - y) * inverse, square = u * u + v * v;
        real e = EXP(real(-0.5) * square), q = scale * e;
        J[0] = e, J[1] = q * u, J[2] = q * v, J[3] = q * square, J[4] = 1;
        return a * e + c;
    }
};
struct decay {
    real s, f, fast, slow;
    __device__ decay(const real *p) : s(p[0]), f(p[1]), fast(p[2]), slow(p[3]) {}
    __device__ real operator()(const real *t, real *J) const {
        real a = EXP(-t[0] * fast), b = EXP(-t[0] * slow), first = f * a, second = (1 - f) * b, st = -s * t[0];
        J[0] = first + second, J[1] = s * (a - b), J[2] = st * first, J[3] = st * second;
        return s * J[0];
    }
};

extern "C" __global__ void __launch_bounds__(BLOCK) by_thread(
    const real *__restrict__ times, const real *__restrict__ curves, const real *__restrict__ starts, int start_stride,
    int count, real *__restrict__ answers, int *__restrict__ evaluations) {
    constexpr int ROW = POINTS | 1;  // odd, so that neighbouring threads use other banks
    __shared__ real t[AXES * POINTS], rows[BLOCK * ROW];
    const long long first = (long long)blockIdx.x * BLOCK, fit = first + threadIdx.x;
    const int here = min((long long)BLOCK, count - first);
    for (int i = threadIdx.x; i < AXES * POINTS; i += BLOCK) t[i] = times[i];
    _Pragma("unroll 8") for (int i = threadIdx.x; i < here * POINTS; i += BLOCK)
        rows[i / POINTS * ROW + i % POINTS] = curves[first * POINTS + i];
    __syncthreads();
    if (fit >= count) return;

    const real *y = rows + threadIdx.x * ROW;
    real x[N], trial[N], A[SUMS] = {}, damping = real(1e-2);
    EACH (int i = 0; i < N; i++) x[i] = trial[i] = starts[fit * start_stride + i];
    int done = 0;
    for (bool small = false; !small && done <= 100; done++) {
        const MODEL model(trial);
        real B[SUMS] = {};
        #pragma unroll 1
        for (int point = 0; point < POINTS; point += UNROLL)
            EACH (int k = 0; k < UNROLL; k++) {
                real J[N + 1];
                J[N] = y[point + k] - model(t + point + k, J);
                EACH (int i = 0; i <= N; i++) EACH (int j = 0; j <= i; j++) B[AT(i, j)] += J[i] * J[j];
            }
        const bool better = !done || B[SUMS - 1] < A[SUMS - 1];
        damping *= better ? real(0.1) : real(10);
        EACH (int i = 0; i < SUMS; i++) A[i] = better ? B[i] : A[i];
        EACH (int i = 0; i < N; i++) x[i] = better ? trial[i] : x[i];

        real L[SUMS], step[N];  // Cholesky's factor, with the reciprocals of its diagonal
        EACH (int j = 0; j < N; j++) EACH (int i = j; i <= N; i++) {
            real v = i == j ? A[AT(j, j)] * (1 + damping) : A[AT(i, j)];
            EACH (int k = 0; k < j; k++) v -= L[AT(i, k)] * L[AT(j, k)];
            L[AT(i, j)] = i == j ? rsqrt(v) : v * L[AT(j, j)];
        }
        small = true;
        EACH (int j = N - 1; j >= 0; j--) {
            real v = L[AT(N, j)];
            EACH (int i = j + 1; i < N; i++) v -= L[AT(i, j)] * step[i];
            step[j] = v * L[AT(j, j)], trial[j] = x[j] + step[j];
            const real excess = fabs(step[j]) - XTOL * fabs(x[j]);  // against XTOL sqrt(cost / A[j, j])
            small &= excess <= 0 || excess * excess * A[AT(j, j)] <= XTOL * XTOL * A[SUMS - 1];
        }
    }
    EACH (int i = 0; i < N; i++) answers[fit * N + i] = x[i];
    evaluations[fit] = done;
}

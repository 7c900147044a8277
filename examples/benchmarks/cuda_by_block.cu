// Levenberg-Marquardt for a spectrum, with a block for each fit or for each piece of one long curve.
// cuda_peers.py defines the sizes. A thread evaluates a point, and then sums a 6 x 6 tile of J'J.

constexpr int N = 2 + 3 * PEAKS, SUMS = (N + 1) * (N + 2) / 2, SIDE = (N + 6) / 6, ROW = 6 * SIDE + 1;
constexpr int TILES = SIDE * (SIDE + 1) / 2, SLICES = BLOCK / TILES;
#define AT(i, j) ((i) * ((i) + 1) / 2 + (j))
#define EACH _Pragma("unroll") for
#define SHARING(i, count) for (int i = threadIdx.x; i < (count); i += BLOCK)

struct State { double done, evaluations, damping, x[N], trial[N], A[SUMS]; };
extern __shared__ double room[];  // WORK words, then the latest sums, and then a State

// B = [J r]'[J r] over some points.
__device__ __forceinline__ void products(const double *t, const double *y, int first, int last, const double *p, double *B) {
    __shared__ double inverse[PEAKS];
    const int tile = threadIdx.x % TILES, slice = threadIdx.x / TILES;
    int down = 0;
    while (AT(down + 1, 0) <= tile) down++;
    const int across = tile - AT(down, 0);
    SHARING(k, PEAKS) inverse[k] = 1 / p[4 + 3 * k];
    double sums[6][6] = {};
    for (; first < last; first += STRIP) {
        const int count = min(STRIP, last - first);
        __syncthreads();
        if (threadIdx.x < count) {
            double *J = room + threadIdx.x * ROW, s = t[first + threadIdx.x], r = y[first + threadIdx.x] - p[0] - p[1] * s;
            J[0] = 1, J[1] = s;
            #pragma unroll 1
            for (int k = 0; k < PEAKS; k++) {
                const double height = p[2 + 3 * k], z = (s - p[3 + 3 * k]) * inverse[k];
                const double e = fabs(z) < 9 ? exp(-0.5 * z * z) : 0, q = height * e * z * inverse[k];
                J[2 + 3 * k] = e, J[3 + 3 * k] = q, J[4 + 3 * k] = q * z, r -= height * e;
            }
            J[N] = r;
            EACH (int i = N + 1; i < 6 * SIDE; i++) J[i] = 0;
        }
        __syncthreads();
        #pragma unroll 1
        for (int point = slice < SLICES ? slice : count; point < count; point += SLICES) {
            const double *u = room + point * ROW + 6 * down, *v = room + point * ROW + 6 * across;
            EACH (int i = 0; i < 6; i++) EACH (int j = 0; j < (TILES > 1 ? 6 : i + 1); j++) sums[i][j] += u[i] * v[j];
        }
    }
    __syncthreads();
    EACH (int i = 0; i < 36; i++) room[i * (BLOCK + 1) + threadIdx.x] = sums[i / 6][i % 6];
    __syncthreads();
    SHARING(place, (N + 1) * (N + 1)) {
        const int i = place / (N + 1), j = place % (N + 1);
        if (j > i) continue;
        const double *parts = room + (i % 6 * 6 + j % 6) * (BLOCK + 1) + AT(i / 6, j / 6);
        double total = 0;
        EACH (int k = 0; k < SLICES; k++) total += parts[k * TILES];
        B[AT(i, j)] = total;
    }
    __syncthreads();
}

__device__ __forceinline__ void begin(State &s, const double *start) {
    SHARING(i, N) s.x[i] = s.trial[i] = start[i];
    if (!threadIdx.x) s.done = s.evaluations = s.A[SUMS - 1] = 0, s.damping = 1e-2;
    __syncthreads();
}

// Take or refuse the trial whose sums are B, and make the next. Thread i has row i of the factor.
__device__ __forceinline__ void advance(State &s, const double *B) {
    const int i = threadIdx.x;
    const double evaluations = s.evaluations + 1;
    const bool better = evaluations == 1 || B[SUMS - 1] < s.A[SUMS - 1];
    const double damping = s.damping * (better ? 0.1 : 10);
    __syncthreads();
    if (better) SHARING(k, SUMS) s.A[k] = B[k];
    if (better && i < N) s.x[i] = s.trial[i];
    if (!i) s.done = 1, s.evaluations = evaluations, s.damping = damping;
    double *L = room, *step = room + SUMS;
    #pragma unroll 1
    for (int j = 0; j < N; j++) {
        __syncthreads();
        if (i < j || i > N) continue;
        double v = s.A[AT(i, j)], pivot = s.A[AT(j, j)] * (1 + damping);
        for (int k = 0; k < j; k++) v -= L[AT(i, k)] * L[AT(j, k)], pivot -= L[AT(j, k)] * L[AT(j, k)];
        L[AT(i, j)] = (i == j ? 1 : v) * rsqrt(pivot);
    }
    __syncthreads();
    double v = i < N ? L[AT(N, i)] : 0;
    #pragma unroll 1
    for (int j = N - 1; j >= 0; j--) {
        if (i == j) step[j] = v * L[AT(j, j)];
        __syncthreads();
        if (i < j) v -= L[AT(j, i)] * step[j];
    }
    if (i < N) {
        s.trial[i] = s.x[i] + step[i];
        const bool small = fabs(step[i]) <= XTOL * (fabs(s.x[i]) + sqrt(s.A[SUMS - 1] / s.A[AT(i, i)]));
        if (!small && evaluations <= 100) s.done = 0;  // all who write it write the same
    }
    __syncthreads();
}

extern "C" __global__ void __launch_bounds__(BLOCK) by_block(
    const double *t, const double *curves, int points, const double *start, double *answers, int *evaluations) {
    double *B = room + WORK;
    State &s = *(State *)(B + SUMS);
    begin(s, start);
    do {
        products(t, curves + (long long)blockIdx.x * points, 0, points, s.trial, B);
        advance(s, B);
    } while (!s.done);
    SHARING(i, N) answers[blockIdx.x * N + i] = s.x[i];
    if (!threadIdx.x) evaluations[blockIdx.x] = s.evaluations;
}

extern "C" __global__ void __launch_bounds__(BLOCK) long_begin(State *s, const double *start) { begin(*s, start); }

extern "C" __global__ void __launch_bounds__(BLOCK) long_pieces(
    const double *t, const double *y, int points, int piece, const State *s, double *parts) {
    __shared__ double p[N];
    if (s->done) return;
    SHARING(i, N) p[i] = s->trial[i];
    __syncthreads();
    products(t, y, blockIdx.x * piece, min(points, (int)(blockIdx.x + 1) * piece), p, parts + blockIdx.x * SUMS);
}

// A block for each sum.
extern "C" __global__ void __launch_bounds__(256) long_total(const double *parts, int pieces, const State *s, double *B) {
    __shared__ double totals[256];
    if (s->done) return;
    double total = 0;
    for (int k = threadIdx.x; k < pieces; k += 256) total += parts[k * SUMS + blockIdx.x];
    totals[threadIdx.x] = total;
    for (int half = 128; half; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) totals[threadIdx.x] += totals[threadIdx.x + half];
    }
    if (!threadIdx.x) B[blockIdx.x] = totals[0];
}

extern "C" __global__ void __launch_bounds__(BLOCK) long_advance(State *s, const double *B) {
    if (!s->done) advance(*s, B);
}

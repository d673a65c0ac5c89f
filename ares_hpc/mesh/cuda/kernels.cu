// The fused kernels. Each has the name of the method of the reference back end that it replaces, its plain twin.
//
// `real` is defined ahead of this text. The threads of a kernel share its n items and never cooperate, so that the
// tests can run this file as C, one thread after another. A kernel that adds up gives each thread its own column of
// `partial`. With atomic additions instead, a chain would not repeat bit for bit.

typedef long long integer;
typedef unsigned long long bits;
typedef struct __attribute__((aligned(2 * sizeof(real)))) { real re, im; } pair;

#define THREAD ((integer)blockIdx.x * blockDim.x + threadIdx.x)
#define THREADS ((integer)gridDim.x * blockDim.x)
#define EACH(i) for (integer i = THREAD; i < n; i += THREADS)

extern "C" __global__ void sums(integer n, const int *index, const double *terms, double *partial) {
  EACH(i) partial[index[i] * THREADS + THREAD] += terms[i];
}

// `weights` runs along the last axis, of length nz.
extern "C" __global__ void shell_products(
    integer n, const pair *first, const pair *second, integer scaled, const real *factor, const int *shell,
    const double *weights, integer nz, double *partial) {
  EACH(i) {
    double product = (double)first[i].re * second[i].re + (double)first[i].im * second[i].im;
    partial[shell[i] * THREADS + THREAD] += product * weights[(unsigned)i % (unsigned)nz] * (scaled ? factor[i] : 1);
  }
}

// `order` sorts the entries by knot, and those of knot k begin at starts[k + 1]. Each knot has several `lanes`.
extern "C" __global__ void spread_to_knots(
    integer n, const real *vector, const real *lower, const real *upper, const int *order, const integer *starts,
    integer lanes, double *partial) {
  EACH(i) {
    const integer *ends = starts + i / lanes;
    double total = 0;
    for (integer j = ends[0] + i % lanes; j < ends[2]; j += lanes)
      total += (double)(j < ends[1] ? upper : lower)[order[j]] * vector[order[j]];
    partial[i] = total;
  }
}

extern "C" __global__ void subtract_knots(
    integer n, const double *values, const real *lower, const real *upper, const int *knot, real *vector) {
  EACH(i) vector[i] -= lower[i] * values[knot[i]] + upper[i] * values[knot[i] + 1];
}

// The transforms of the observed voxels, and the filter between them.

extern "C" __global__ void scatter(
    integer n, const integer *places, double scale, const real *weight, const real *vector, real *grid) {
  EACH(i) grid[places[i]] = (real)scale * weight[i] * vector[i];
}

extern "C" __global__ void pick(
    integer n, const integer *places, double scale, const real *weight, real *vector, const real *grid) {
  EACH(i) vector[i] = (real)scale * weight[i] * grid[places[i]];
}

extern "C" __global__ void multiply(integer n, pair *modes, const real *factor) {
  EACH(i) {
    pair product = {modes[i].re * factor[i], modes[i].im * factor[i]};
    modes[i] = product;
  }
}

// Conjugate gradients. Their scalars are read from the device.

extern "C" __global__ void dot(integer n, const real *first, const real *second, double *partial) {
  double total = 0;
  EACH(i) total += (double)first[i] * second[i];
  partial[THREAD] = total;
}

extern "C" __global__ void add_and_dot(integer n, real *target, const real *other, double *partial) {
  double total = 0;
  EACH(i) total += (double)(target[i] += other[i]) * other[i];
  partial[THREAD] = total;
}

extern "C" __global__ void scale_and_add(integer n, real *target, const double *scale, const real *other) {
  real factor = *scale;
  EACH(i) target[i] = factor * target[i] + other[i];
}

extern "C" __global__ void descend(
    integer n, real *solution, const real *direction, real *residual, const real *image, const double *step,
    double *partial) {
  real length = *step;
  double total = 0;
  EACH(i) {
    solution[i] += length * direction[i];
    real left = residual[i] -= length * image[i];
    total += (double)left * left;
  }
  partial[THREAD] = total;
}

// Multigrid. With their ghost cells, a grid has nx × ny × nz cells, and the coarse one has my × mz in a plane.
// A cell's number fits in 32 bits, in which a GPU divides far more quickly.

#define LINKS double along_x, double along_y, double along_z, double own
#define SEVEN_POINT_SUM(at) \
  ((real)own * grid[at] + (real)along_x * (grid[at - ny * nz] + grid[at + ny * nz]) + \
   (real)along_y * (grid[at - nz] + grid[at + nz]) + (real)along_z * (grid[at - 1] + grid[at + 1]))
#define PLACE(i, ny, nz) \
  integer x = (unsigned)i / (unsigned)(ny * nz), y = (unsigned)i / (unsigned)nz % (unsigned)ny, \
          z = (unsigned)i % (unsigned)nz
#define INNER(x, nx) (0 < x && x < nx - 1)

extern "C" __global__ void restrict_sum(
    integer n, const real *grid, integer nx, integer ny, integer nz, LINKS, real *coarse, integer my, integer mz) {
  EACH(i) {
    PLACE(i, my, mz);
    real total = 0;
    for (int corner = 0; corner < 8; corner++) {
      integer a = 2 * x - corner / 4, b = 2 * y - corner / 2 % 2, c = 2 * z - corner % 2, at = (a * ny + b) * nz + c;
      if (INNER(a, nx) && INNER(b, ny) && INNER(c, nz)) total += SEVEN_POINT_SUM(at);
    }
    coarse[i] += total;
  }
}

extern "C" __global__ void prolong(
    integer n, const real *coarse, integer my, integer mz, const real *grid, integer ny, integer nz, real *out) {
  EACH(i) {
    PLACE(i, ny, nz);
    if (INNER(y, ny) && INNER(z, nz)) out[i] = grid[i] + coarse[((x + 1) / 2 * my + (y + 1) / 2) * mz + (z + 1) / 2];
  }
}

extern "C" __global__ void gather(
    integer n, const integer *places, const real *grid, integer ny, integer nz, LINKS, const real *weight,
    const real *direct, const real *vector, real *out) {
  EACH(i) {
    integer at = places[i];
    out[i] = direct[i] * vector[i] - weight[i] * SEVEN_POINT_SUM(at);
  }
}

extern "C" __global__ void sweep(
    integer n, const real *grid, integer nx, integer ny, integer nz, LINKS, const real *inverse, real *right) {
  EACH(i) {
    PLACE(i, ny, nz);
    if (INNER(x, nx) && INNER(y, ny) && INNER(z, nz)) right[i] = inverse[i] * (right[i] + SEVEN_POINT_SUM(i));
  }
}

// Lines of sight, whose twin is `TermByTerm`. Grids and modes have the axes (y, x, z), and a batch holds one of them
// for each of `count` terms. A term is its powers along those axes, its row of the weights, and its multiplicity.
// `powers` holds five powers of the wavenumbers, or of the voxels' centres, for each axis in turn.

#define TERM(t) (terms + 5 * (t))
#define POWERS(t) \
  (powers[5 * x + TERM(t)[0]] * powers[5 * (nx + y) + TERM(t)[1]] * powers[5 * (nx + ny + z) + TERM(t)[2]])
#define DEGREE(t) (TERM(t)[0] + TERM(t)[1] + TERM(t)[2])
#define SQUARED (powers[5 * x + 2] + powers[5 * (nx + y) + 2] + powers[5 * (nx + ny + z) + 2])
#define INVERSE_LAPLACIAN(power) (1 / (power == 1 ? SQUARED : SQUARED * SQUARED))

// batch = (ik)^term × modes / k^(2 channel)
extern "C" __global__ void differentiate(
    integer n, const pair *modes, integer channel, const int *terms, integer count, const real *powers, integer nx,
    integer ny, integer nz, pair *batch) {
  EACH(i) {
    PLACE(i, ny, nz);
    real inverse = i ? INVERSE_LAPLACIAN(channel) : 0;
    pair own = modes[i];
    for (int t = 0; t < count; t++) {
      real factor = (DEGREE(t) & 2 ? -inverse : inverse) * POWERS(t);
      pair even = {factor * own.re, factor * own.im}, odd = {-even.im, even.re};
      batch[t * n + i] = DEGREE(t) & 1 ? odd : even;
    }
  }
}

// Its transpose, which is added to the modes.
extern "C" __global__ void add_derivatives(
    integer n, pair *modes, integer channel, const int *terms, integer count, const real *powers, integer nx,
    integer ny, integer nz, const pair *batch) {
  EACH(i) {
    PLACE(i, ny, nz);
    real inverse = i ? INVERSE_LAPLACIAN(channel) : 0;
    pair total = modes[i];
    for (int t = 0; t < count; t++) {
      real factor = (DEGREE(t) & 2 ? -inverse : inverse) * POWERS(t);
      pair own = batch[t * n + i];
      total.re += factor * (DEGREE(t) & 1 ? own.im : own.re);
      total.im += factor * (DEGREE(t) & 1 ? -own.re : own.im);
    }
    modes[i] = total;
  }
}

// shift += Σ multiplicity × weight × x^term × batch, on the voxels at `places`.
extern "C" __global__ void add_terms(
    integer n, real *shift, const integer *places, const real *weights, const int *terms, integer count,
    const real *powers, integer nx, integer ny, integer nz, const real *batch) {
  EACH(i) {
    PLACE(places[i], ny, nz);
    real total = shift[i];
    for (int t = 0; t < count; t++)
      total += TERM(t)[4] * weights[TERM(t)[3] * n + i] * POWERS(t) * batch[t * nx * ny * nz + places[i]];
    shift[i] = total;
  }
}

// Its transpose, which is added to the batch.
extern "C" __global__ void spread_terms(
    integer n, const real *shift, const integer *places, const real *weights, const int *terms, integer count,
    const real *powers, integer nx, integer ny, integer nz, real *batch) {
  EACH(i) {
    PLACE(places[i], ny, nz);
    for (int t = 0; t < count; t++)
      batch[t * nx * ny * nz + places[i]] += TERM(t)[4] * weights[TERM(t)[3] * n + i] * POWERS(t) * shift[i];
  }
}

// NumPy's own normal numbers: the generator SFC64, and the ziggurat of Marsaglia & Tsang (2000).

static __device__ bits next_bits(bits *state) {
  bits drawn = state[0] + state[1] + state[3]++;
  state[0] = state[1] ^ (state[1] >> 11);
  state[1] = state[2] + (state[2] << 3);
  state[2] = (state[2] << 24 | state[2] >> 40) + drawn;
  return drawn;
}

static __device__ double next_uniform(bits *state) { return (next_bits(state) >> 11) / 9007199254740992.0; }

#define LAYER(drawn) ((int)((drawn - 1) & 255) + 1)
#define MAGNITUDE(drawn) ((drawn << 3 >> 12) / 4503599627370496.0 * edges[LAYER(drawn)])

static __device__ double next_normal(bits *state, const double *edges, const double *heights) {
  for (;;) {
    bits drawn = next_bits(state);
    int layer = LAYER(drawn);
    double x = MAGNITUDE(drawn), sign = drawn & 256 ? -1.0 : 1.0;
    if (x < edges[layer - 1]) return sign * x;
    while (layer == 256) {
      double beyond = -log1p(-next_uniform(state)) / edges[255], height = -log1p(-next_uniform(state));
      if (2 * height > beyond * beyond) return (drawn >> 17 & 1 ? -1.0 : 1.0) * (edges[255] + beyond);
    }
    if (heights[layer] + (heights[layer - 1] - heights[layer]) * next_uniform(state) < exp(-x * x / 2)) return sign * x;
  }
}

// Each of n generators makes a block of `length` numbers. `out` takes `size` of them, after the first `skip`.
// Nearly all numbers pass the first test, so a run of them is tried at once, and made one by one only if that fails.
#define RUN 8
extern "C" __global__ void normal_sequence(
    integer n, const bits *states, const double *edges, const double *heights, integer length, integer skip,
    integer size, double scale, real *out) {
  EACH(block) {
    bits state[4] = {states[4 * block], states[4 * block + 1], states[4 * block + 2], states[4 * block + 3]};
    for (integer i = block * length - skip; i < (block + 1) * length - skip && i < size; i += RUN) {
      bits ahead[4] = {state[0], state[1], state[2], state[3]};
      real numbers[RUN];
      int passed = i >= 0 && i + RUN <= size;
      for (int j = 0; j < RUN; j++) {
        bits drawn = next_bits(ahead);
        passed &= MAGNITUDE(drawn) < edges[LAYER(drawn) - 1];
        numbers[j] = (drawn & 256 ? -scale : scale) * MAGNITUDE(drawn);
      }
      if (passed) {
        for (int j = 0; j < 4; j++) state[j] = ahead[j];
        for (int j = 0; j < RUN; j++) out[i + j] = numbers[j];
      } else {
        for (integer j = i; j < i + RUN; j++) {
          double number = next_normal(state, edges, heights);
          if (j >= 0 && j < size) out[j] = scale * number;
        }
      }
    }
  }
}

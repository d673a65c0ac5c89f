// The fused kernels. Each has the name of the method of the reference back end that it replaces, its plain twin.
//
// `real` is defined ahead of this text. The threads of a kernel share its n items and never cooperate, so that the
// tests can run this file as C, one thread after another. A kernel that adds up gives each thread its own column of
// `partial`. With atomic additions instead, a chain would not repeat bit for bit.

typedef long long integer;
typedef unsigned long long bits;

#define THREAD ((integer)blockIdx.x * blockDim.x + threadIdx.x)
#define THREADS ((integer)gridDim.x * blockDim.x)
#define EACH(i) for (integer i = THREAD; i < n; i += THREADS)

extern "C" __global__ void sums(integer n, const int *index, const double *terms, double *partial) {
  EACH(i) partial[index[i] * THREADS + THREAD] += terms[i];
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

// NumPy's own normal numbers: the generator SFC64, and the ziggurat of Marsaglia & Tsang (2000).

static __device__ bits next_bits(bits *state) {
  bits drawn = state[0] + state[1] + state[3]++;
  state[0] = state[1] ^ (state[1] >> 11);
  state[1] = state[2] + (state[2] << 3);
  state[2] = (state[2] << 24 | state[2] >> 40) + drawn;
  return drawn;
}

static __device__ double next_uniform(bits *state) { return (next_bits(state) >> 11) / 9007199254740992.0; }

static __device__ double next_normal(bits *state, const double *edges, const double *heights) {
  for (;;) {
    bits drawn = next_bits(state);
    int layer = drawn & 255 ? drawn & 255 : 256;
    double x = (drawn << 3 >> 12) / 4503599627370496.0 * edges[layer], sign = drawn & 256 ? -1.0 : 1.0;
    if (x < edges[layer - 1]) return sign * x;
    while (layer == 256) {
      double beyond = -log1p(-next_uniform(state)) / edges[255], height = -log1p(-next_uniform(state));
      if (2 * height > beyond * beyond) return (drawn >> 17 & 1 ? -1.0 : 1.0) * (edges[255] + beyond);
    }
    if (heights[layer] + (heights[layer - 1] - heights[layer]) * next_uniform(state) < exp(-x * x / 2)) return sign * x;
  }
}

// Each of n generators makes a block of `length` numbers. `out` takes `size` of them, after the first `skip`.
extern "C" __global__ void normal_sequence(
    integer n, const bits *states, const double *edges, const double *heights, integer length, integer skip,
    integer size, double scale, real *out) {
  EACH(block) {
    bits state[4] = {states[4 * block], states[4 * block + 1], states[4 * block + 2], states[4 * block + 3]};
    for (integer i = block * length - skip; i < (block + 1) * length - skip && i < size; i++) {
      double number = next_normal(state, edges, heights);
      if (i >= 0) out[i] = scale * number;
    }
  }
}

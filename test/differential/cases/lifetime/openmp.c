// cflags: -fopenmp
// ldflags: -fopenmp
// OpenMP's threads outlive the loop.
long run(void) {
  long sum = 0;
#pragma omp parallel for num_threads(3) reduction(+ : sum)
  for (int i = 0; i < 100; i++)
    sum += i;
  return sum;
}

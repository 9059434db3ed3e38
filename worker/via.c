#include "via.h"

/* The least significant digit is the innermost frame, where it best distinguishes stacks. */
enum { DIGIT_BITS = 5, RADIX = 32, MIN_DIGIT_COUNT = 3 };

typedef struct {
  uint64_t call_id;
  TaskFunction *task;
  void *first, *second;
} TaskInvocation;

/* `shift` is the bit offset of the digit that this function's name encodes. */
typedef void DigitFrame(unsigned shift, const TaskInvocation *invocation);
static DigitFrame *const digit_frames[RADIX];

DedupResetTrampoline *dedup_reset_trampoline;

static inline DigitFrame *get_digit_frame(unsigned shift, const TaskInvocation *invocation) {
  return digit_frames[(invocation->call_id >> shift) % RADIX];
}

/* clang-format off */
#define EACH_DIGIT(X) \
  X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12) X(13) X(14) X(15) \
  X(16) X(17) X(18) X(19) X(20) X(21) X(22) X(23) X(24) X(25) X(26) X(27) X(28) X(29) X(30) X(31)
/* clang-format on */

#define DEFINE_DIGIT_FRAME(digit)                                                                 \
  static MARKER_FRAME void memvet_via_##digit(unsigned shift, const TaskInvocation *invocation) { \
    if (shift) get_digit_frame(shift - DIGIT_BITS, invocation)(shift - DIGIT_BITS, invocation);   \
    else invocation->task(invocation->first, invocation->second);                                 \
    KEEP_FRAME();                                                                                 \
  }
#define LIST_DIGIT_FRAME(digit) memvet_via_##digit,

EACH_DIGIT(DEFINE_DIGIT_FRAME)
static DigitFrame *const digit_frames[] = {EACH_DIGIT(LIST_DIGIT_FRAME)};

static void push_digit_frames(void *context, void *unused) {
  (void)unused;
  const TaskInvocation *invocation = context;
  unsigned shift = (MIN_DIGIT_COUNT - 1) * DIGIT_BITS;
  while (invocation->call_id >> shift >= RADIX) shift += DIGIT_BITS;
  get_digit_frame(shift, invocation)(shift, invocation);
}

void run_with_call_id(uint64_t call_id, TaskFunction *task, void *first, void *second) {
  TaskInvocation invocation = {call_id, task, first, second};
  if (dedup_reset_trampoline) dedup_reset_trampoline(push_digit_frames, &invocation, NULL);
  else push_digit_frames(&invocation, NULL);
}

void run_with_unique_stack(TaskFunction *task, void *first, void *second) {
  static PER_CLIENT unsigned next_call_id;
  run_with_call_id(next_call_id++, task, first, second);
}

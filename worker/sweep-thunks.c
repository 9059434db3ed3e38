#include <errno.h>
#include <sys/mman.h>

#include "sweep-helper.h"

enum { CALL_INSTRUCTION_BYTES = 6, MAX_THUNK_COUNT = 4096 };

static Thunk *thunks;
static size_t thunk_count;

void thunk_entry(void);
void thunk_return(void);

__attribute__((used)) static void *run_thunk(const uint8_t *return_address, Registers *registers) {
  const Thunk *thunk = (const void *)(return_address - CALL_INSTRUCTION_BYTES);
  return thunk->handler(thunk, registers);
}

/* A thunk calls thunk_entry, which returns to the address that the thunk's handler selects. Every register is
   preserved: the caller of a static function may rely on those that the function is known not to clobber. */
#ifdef __x86_64__
#define EACH_VECTOR(instruction) ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n" instruction "\n.endr\n"
/* clang-format off */
__asm__(".pushsection .text\n"
        ".hidden thunk_entry, thunk_return\n"
        ".globl thunk_entry, thunk_return\n"
        ".type thunk_entry, @function\n"
        "thunk_entry:\n"
        "  .cfi_startproc\n"
        "  .cfi_def_cfa_offset 16\n"
        "  push %rbp\n"
        "  .cfi_def_cfa_offset 24\n"
        "  .cfi_offset %rbp, -24\n"
        "  mov %rsp, %rbp\n"
        "  .cfi_def_cfa_register %rbp\n"
        "  .irp name,r11,r10,rax,r9,r8,rcx,rdx,rsi,rdi\n push %\\name\n .endr\n"
        "  mov 8(%rbp), %rdi\n"
        "  mov %rsp, %rsi\n"
        "  and $-16, %rsp\n"
        "  sub $256, %rsp\n"
           EACH_VECTOR("movaps %xmm\\n, 16 * \\n(%rsp)")
        "  call run_thunk\n"
        "  mov %rax, 8(%rbp)\n"
           EACH_VECTOR("movaps 16 * \\n(%rsp), %xmm\\n")
        "  lea -72(%rbp), %rsp\n"
        "  .irp name,rdi,rsi,rdx,rcx,r8,r9,rax,r10,r11\n pop %\\name\n .endr\n"
        "  pop %rbp\n"
        "  .cfi_def_cfa %rsp, 16\n"
        "  .cfi_restore %rbp\n"
        "  ret\n"
        "  .cfi_def_cfa_offset 8\n"
        "thunk_return:\n"
        "  ret\n"
        "  .cfi_endproc\n"
        ".size thunk_entry, . - thunk_entry\n"
        ".popsection");
/* clang-format on */
#else
/* Node requests no thunk on other architectures. */
void thunk_entry(void) {}
void thunk_return(void) {}
#endif

static void *map_code(size_t size) {
  void *code = mmap(NULL, size, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (code == MAP_FAILED) host_fail("cannot map the code that a sweep needs");
  return code;
}

Thunk *get_thunk(ThunkHandler *handler, void *start, WatchImportsRequestItem import) {
  if (!thunks) thunks = map_code(MAX_THUNK_COUNT * sizeof *thunks);
  for (Thunk *thunk = thunks; thunk < thunks + thunk_count; thunk++)
    if (thunk->start == start && thunk->import.function == import.function) return thunk;
  errno = E2BIG;
  if (thunk_count == MAX_THUNK_COUNT) host_fail("cannot watch a function");
  /* call *entry(%rip) */
  thunks[thunk_count] = (Thunk){
      {0xff, 0x15, offsetof(Thunk, entry) - CALL_INSTRUCTION_BYTES}, thunk_entry, handler, start, start, import};
  return &thunks[thunk_count++];
}

Thunk *find_existing_thunk(const void *address) {
  for (size_t i = 0; i < thunk_count; i++)
    if (&thunks[i] == address || thunks[i].start == address) return &thunks[i];
  return NULL;
}

void *return_from_thunk(Registers *registers, uintptr_t result) {
  registers->result = result;
  return (void *)(uintptr_t)thunk_return;
}

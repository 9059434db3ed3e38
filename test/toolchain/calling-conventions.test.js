import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { openWithCompiler } from '../helpers/compilers.js'
import { CHECKERS } from '../helpers/index.js'

const CLOBBER = `__asm__ volatile("xor %%ebx, %%ebx; xor %%r12d, %%r12d; xor %%r13d, %%r13d; xor %%r14d, %%r14d; xor %%r15d, %%r15d"
  ::: "rbx", "r12", "r13", "r14", "r15");`
const CONVENTIONS = {
  preserve_none: '__attribute__((preserve_none))',
  no_callee_saved: '__attribute__((no_callee_saved_registers))',
  no_caller_saved: '__attribute__((no_caller_saved_registers))',
  combined: '__attribute__((ms_abi, no_callee_saved_registers))',
}
const generate = (format) => Object.entries(CONVENTIONS).map(format).join('\n')

const header = generate(
  ([name, attribute]) => `${attribute} int subtract_${name}(int left, int right);
    int apply_${name}(${attribute} int (*callback)(int, int)), call_static_${name}(void);`,
)
const source = `#pragma GCC target("general-regs-only")\n${generate(
  ([name, attribute]) => `${attribute} int subtract_${name}(int left, int right) { ${CLOBBER} return left - right; }
    int apply_${name}(${attribute} int (*callback)(int, int)) { return callback(9, 2); }
    static ${attribute} int static_${name}(int left, int right) { return left - right; }
    int call_static_${name}(void) { return static_${name}(9, 2); }`,
)}`

describe.each([...CHECKERS, 'none'])("gcc's calling conventions under %s", async (checker) => {
  const lib = await openWithCompiler('gcc', { header, source, checker })

  test.each(Object.keys(CONVENTIONS))('%s applies to calls and callbacks', (name) => {
    expect([1, 2, 3].map((right) => lib[`subtract_${name}`](5, right))).toEqual([4, 3, 2])
    expect(lib[`apply_${name}`]((left, right) => left * right)).toBe(18)
    expect(lib[`apply_${name}`](lib[`subtract_${name}`])).toBe(7)
  })

  if (checker === 'memcheck') {
    test.each(Object.keys(CONVENTIONS))('%s applies to the mock of a static function', (name) => {
      const findings = check(() => {
        const real = lib.$.mock(`static_${name}`, (left, right) => left * 100 + real(left, right))
        expect(lib[`call_static_${name}`]()).toBe(907)
      })
      expect(findings).toEqual([])
    })
  }
})

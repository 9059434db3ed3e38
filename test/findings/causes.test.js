import { check } from 'memvet'
import { describe, expect, test } from 'vitest'
import { groupCauses } from '../../src/findings/causes.ts'
import { describeFindings, describeStack } from '../../src/findings/format-findings.ts'
import { formatHtml } from '../../src/report/html.ts'
import { CHECKERS, openC } from '../helpers/index.js'

const CODE = `char *copy(int missing) { char *p = malloc(4 - missing); memset(p, 'x', 3);
    p[3] = 0;
    return p; }
  int last(char *p) { return p[3]; }
  int use_copy(int missing) { char *p = copy(missing), end = last(p); free(p); return end; }
  void poke_null(int *p) { *p = 1; }
  void misuse(void) { volatile char *p = malloc(4); free((char *)p);
    char first = p[0];
    p[1] = first; }
  void two_overruns(void) { char *a = malloc(4);
    char *b = malloc(4);
    a[4] = 1;
    b[4] = 1; free(a); free(b); }
  static void *xmalloc(size_t size) { return malloc(size); }
  static void *leaf(void) { return xmalloc(8); }
  static void node(int depth) { if (depth) node(depth - 1);
    else leaf(); }
  void tree(int depth) { node(depth); }
  static void *grab(void) { return malloc(8); }
  void two_leaks(void) { grab();
    grab(); }`

const summarizeCauses = (findings) =>
  groupCauses(findings).map(({ finding, consequences }) => [
    finding.kind,
    ...consequences.map((bug) => bug.finding.kind),
  ])

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker })

  test('groups reads of overrun memory as consequences of the overrun', () => {
    expect([1, 0].map((missing) => summarizeCauses(check(() => lib.use_copy(missing))))).toEqual([
      [['invalid-write', 'invalid-read']],
      [],
    ])
  })

  test('groups later uses of a freed block as consequences of the first', () => {
    expect(summarizeCauses(check(lib.misuse))).toEqual([['invalid-read', 'invalid-write']])
  })

  test('groups a leak as one cause, regardless of recursion depth', () => {
    expect(summarizeCauses(check(() => [0, 1, 2].map((depth) => lib.tree(depth))))).toEqual([['leak', 'leak', 'leak']])
  })

  test('does not group independent bugs', () => {
    expect(summarizeCauses(check(lib.two_overruns))).toEqual([['invalid-write'], ['invalid-write']])
    expect(summarizeCauses(check(lib.two_leaks))).toEqual([['leak'], ['leak']])
  })

  test('groups a crash with a write to NULL, unless another test had only the crash', () => {
    const [write, crash] = check(() => lib.poke_null(null))
    const within = (name, finding) => ({ ...finding, test: { file: 'a', name } })
    expect(summarizeCauses([write, crash])).toEqual([['invalid-write', 'crash']])
    expect(summarizeCauses([within('a', write), within('a', crash), within('b', crash)])).toEqual([
      ['invalid-write'],
      ['crash'],
    ])
  })

  test('the HTML page has an index entry for each bug, and every finding', () => {
    const findings = [...check(lib.misuse), ...check(lib.two_overruns)]
    const page = formatHtml({ version: 1, checker, complete: true, findings })
    expect([...page.matchAll(/href="#(bug-\d+)"/g)].map(([, id]) => page.includes(`id="${id}"`))).toEqual([
      true,
      true,
      true,
    ])
    expect(page.match(/<summary>Suppression/g)).toHaveLength(4)
  })
})

test("groups one file's leaks for many callers into one entry, with each of its lines", () => {
  const leak = (name, file, callerLine) => ({
    kind: 'leak',
    leakKind: 'definite',
    severity: 'error',
    message: 'leaked',
    related: [],
    stack: [
      { function: name, file, line: name.length },
      { function: 'main', file: 'test.c', line: callerLine },
    ],
  })
  const leaks = (callers) => [
    ...Array.from({ length: callers }, (_, index) => leak('make', 'tree.c', index + 1)),
    leak('parse_text', 'tree.c', 50),
    leak('unrelated', 'other.c', 60),
  ]
  expect(summarizeCauses(leaks(4))).toHaveLength(6)
  expect(summarizeCauses(leaks(9)).map((group) => group.length)).toEqual([10, 1])
  expect(describeFindings(leaks(9))).toMatch(/probably lost these too\n ↳ leaked, at parse_text/)
})

test("collapses a framework's frames, except the one that the user called", () => {
  const frame = (name, file) => ({ function: name, file, line: 1 })
  const stack = [
    frame('UnityPrintNumber', 'unity.c'),
    frame('UnityAssertEqualNumber', 'unity.c'),
    frame('test_sum', 'test.c'),
    frame('run_one', 'unity.c'),
    frame('UnityDefaultTestRun', 'unity.c'),
    frame('main', 'test.c'),
  ]
  expect(describeStack(stack).map((line) => line.trim())).toEqual([
    '… 1 frame of Unity',
    '❯ UnityAssertEqualNumber unity.c:1',
    '❯ test_sum test.c:1',
    '… 2 frames of Unity',
    '❯ main test.c:1',
  ])
  expect(describeStack(stack.slice(0, 2))).toHaveLength(2)
})

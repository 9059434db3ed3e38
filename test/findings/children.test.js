import { join } from 'node:path'
import { check, load } from 'memvet'
import { describe, expect, test } from 'vitest'
import {
  CHECKERS,
  createCOptions,
  createDirectory,
  getSourceLine,
  listKinds,
  openC,
  runCompiler,
} from '../helpers/index.js'

const CODE = `#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>
static void poke(int at) { char *p = malloc(4); p[at] = 1; free(p); }
static void level2(int at) { poke(at); }
static void level3(int at) { level2(at); }
void level4(int at) { level3(at); }
void grandchild(int at) { if (!fork()) { if (!fork()) poke(at); wait(0); _exit(0); } wait(0); }
void orphan(int at) { if (!fork()) { if (!fork()) poke(at); _exit(0); } wait(0); }
void unawaited(int at) { if (!fork()) { poke(at); _exit(0); } }
void late(int at) { if (!fork()) { usleep(300000); poke(at); _exit(0); } }
void before_exec(int at) { if (!fork()) { poke(at); execl("/bin/true", "true", (char *)0); } wait(0); }
void deep(int at) { if (!fork()) { level4(at); _exit(0); } wait(0); }
void closes_all(int at) { if (!fork()) { closefrom(0); poke(at); _exit(0); } wait(0); }
void then_abort(int at) { grandchild(at); abort(); }
void child_dies(int number) { if (!fork()) { raise(number); _exit(0); } wait(0); }
void start(const char *program) { if (!fork()) { poke(4); execl(program, program, (char *)0); } wait(0); }`

describe.each(CHECKERS)('%s', async (checker) => {
  const lib = await openC(CODE, { checker })

  test.each(['grandchild', 'orphan', 'unawaited', 'before_exec', 'closes_all'])(
    '%s is reported in its own scope',
    (name) => {
      for (const _ of [1, 2]) {
        const findings = check(() => lib[name](4))
        expect(findings).toMatchObject([
          { kind: 'invalid-write', call: { name }, message: expect.stringContaining('forked child') },
        ])
        expect(getSourceLine(findings[0])).toContain('p[at] = 1')
        expect(check(() => lib[name](3))).toEqual([])
      }
    },
  )

  test("reports a child's error that also occurred in the parent", () => {
    expect(listKinds(check(() => lib.level4(4)))).toEqual(['invalid-write'])
    expect([4, 3].map((at) => listKinds(check(() => lib.deep(at))))).toEqual([['invalid-write'], []])
  })

  test("reports a child's error when its parent then terminates", () => {
    expect([4, 3].map((at) => listKinds(check(() => lib.then_abort(at))))).toEqual([
      ['invalid-write', 'crash'],
      ['crash'],
    ])
  })

  test('reports a child that crashes, but not one that is sent a termination signal', () => {
    const [abort, terminate] = [6, 15]
    expect(check(() => lib.child_dies(abort))).toMatchObject([{ kind: 'crash', signal: 'SIGABRT' }])
    expect(check(() => lib.child_dies(terminate))).toEqual([])
  })

  test('waits at close for a child that is still sleeping', async () => {
    const own = await load(createCOptions(CODE, { checker }))
    expect(listKinds(check(() => [own.late(4), own.$.close()]))).toEqual(['invalid-write'])
  })
})

test('with --trace-children, reports errors both before and after exec', async () => {
  const directory = createDirectory({
    'a.c': '#include <stdlib.h>\nint main(void) { char *p = malloc(1); free(p); return *p; }',
  })
  runCompiler(directory, ['-g', '-w', 'a.c', '-o', 'a'])
  const lib = await openC(CODE, { valgrindArgs: '--trace-children=yes' })
  expect(listKinds(check(() => lib.start(join(directory, 'a'))))).toEqual(
    expect.arrayContaining(['invalid-write', 'invalid-read']),
  )
})

// When one test file ends, a pre-forked host loads its library for the next file.
import { expect, test } from 'vitest'
import { CHECKERS, readText, runCompiler } from '../../helpers/index.js'
import { createProject, runVitest } from '../../helpers/project.js'

const CONSTRUCTOR_SOURCE = `#include <stdio.h>
#include <stdlib.h>
#include <string.h>
int edition(void);
int born_edition(void) { return edition(); }
__attribute__((constructor)) static void born(void) {
  const char *name = getenv("WHO");
  printf("constructor for %s\\n", name);
  FILE *births = fopen("births", "a");
  fputs(name, births);
  fclose(births);
  char *block = malloc(1);
  block[!strcmp(name, "c")] = 0;
  free(block);
}`

const SHARED = `import * as fs from 'node:fs'
import { load } from 'memvet'
import { vi } from 'vitest'
const hasLibrary = (pid) => { try { return fs.readFileSync('/proc/' + pid + '/maps', 'utf8').includes(process.cwd() + '/libedition') } catch {} }
export const standby = () => vi.waitUntil(() => fs.readdirSync('/proc').map(Number).find((pid) => pid && hasLibrary(pid) && fs.existsSync('/proc/' + pid + '/fd') && !fs.existsSync('gone-' + pid)), 60000)
export async function loadAs(name) {
  process.env.WHO = name
  const lib = await load({ code: 'int born_edition(void), getpid(void);', library: './libborn.so' })
  fs.writeFileSync('gone-' + lib.getpid(), '')
  return lib
}`

const createTestFile = (name, body) => ({
  [`${name}.test.js`]: `import * as fs from 'node:fs'
import { expect, test } from 'vitest'
import { loadAs, standby } from './shared.js'
test('${name}', async () => { ${body} })`,
})

const IN_ORDER = `fileParallelism: false, sequence: { sequencer: class {
  shard = (files) => files
  sort = (files) => files.sort((a, b) => a.moduleId.localeCompare(b.moduleId))
} }`

test.each(CHECKERS)(
  "%s: a constructor runs once for each file, in that file's process environment",
  async (checker) => {
    const files = {
      'born.c': CONSTRUCTOR_SOURCE,
      'edition.c': 'int edition(void) { return EDITION; }',
      'shared.js': SHARED,
      ...createTestFile('a', "await loadAs('a')"),
      ...createTestFile('b', "const pid = await standby(); expect((await loadAs('b')).getpid()).toBe(pid)"),
      ...createTestFile('c', "await standby(); await loadAs('c')"),
      ...createTestFile('d', "expect((await loadAs('d')).born_edition()).toBe(1)"),
      ...createTestFile(
        'e',
        "await standby(); fs.renameSync('next.so', 'libedition.so'); expect((await loadAs('e')).born_edition()).toBe(2)",
      ),
    }
    const directory = createProject(files, `checker: '${checker}'`, IN_ORDER)
    const flags = ['-g', '-shared', '-fPIC', ...(checker === 'asan' ? ['-fsanitize=address'] : [])]
    runCompiler(directory, [...flags, '-DEDITION=1', 'edition.c', '-o', 'libedition.so'])
    runCompiler(directory, [...flags, '-DEDITION=2', 'edition.c', '-o', 'next.so'])
    runCompiler(directory, [...flags, 'born.c', '-L.', '-ledition', `-Wl,-rpath,${directory}`, '-o', 'libborn.so'])
    const { failed, tests, output } = await runVitest(directory)
    expect(failed, output).toEqual(['c'])
    expect(tests.c.text).toContain('invalid write')
    expect(readText(directory, 'births')).toBe('abcde')
    const printed = [...output.matchAll(/stdout \| (\w)\.test\.js.*\nconstructor for (\w)/g)]
    expect(printed.map(([, where, who]) => where + who)).toEqual(['aa', 'bb', 'cc', 'dd', 'ee'])
  },
)

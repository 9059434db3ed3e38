// Measures memvet against baselines and prints Markdown. Name rows to run only those: npm run bench -- call load
import { appendFileSync, readdirSync, rmSync } from 'node:fs'
import { cpus } from 'node:os'
import { join } from 'node:path'
import {
  buildCmocka,
  measureCmockaCases,
  measureCmockaLowerBound,
  measureCtestSuite,
  measureFailingCases,
  measureNamedCases,
} from './c-tests.js'
import { measureBindTimes } from './headers.js'
import { measureRealWorkload } from './real-work.js'
import { createSuiteTimer, writeSuite } from './suites.js'
import {
  buildValgrindArgs,
  compareWithBaseline,
  computeMedian,
  directory,
  env,
  measureDuration,
  prepareProject,
  repeatMeasurement,
  runProbe,
  runProgram,
} from './workbench.js'

const ITERATIONS_PER_SECOND = 7_000_000
const selectedRows = process.argv.slice(2)
const isSelected = (name) => selectedRows.length === 0 || selectedRows.includes(name)
const runValgrind = (...command) => runProgram('valgrind', buildValgrindArgs(...command))
const runBaseline = async (...args) => Number((await runValgrind('./baseline', ...args.map(String))).stdout)
const timeValgrindStartup = () => measureDuration(() => runValgrind('/bin/true'))

function formatDuration(ms) {
  const [scale, unit] = ms >= 1000 ? [1e-3, 's'] : ms >= 1 ? [1, 'ms'] : ms >= 1e-3 ? [1e3, 'µs'] : [1e6, 'ns']
  return `${Number((ms * scale).toPrecision(3))} ${unit}`
}

function measureIsolationCost() {
  const [isolated, plain] = [true, false].map((isolate) =>
    createSuiteTimer({ binding: 'memvet', options: { isolate } }),
  )
  return async () => (await isolated()) - (await plain())
}

/** Deletes the cache entries that `kept` does not match, and times a load. */
function loadAfterClearing(kept) {
  for (const name of readdirSync(env.MEMVET_CACHE).filter((entry) => !kept.test(entry)))
    rmSync(join(env.MEMVET_CACHE, name), { recursive: true })
  return runProbe('work', ['load'])
}

const createSuiteRow = (name, work, target, { files, ...options }) => [
  name,
  work,
  'plain koffi',
  target,
  () =>
    compareWithBaseline(
      createSuiteTimer({ binding: 'memvet', files, options }),
      createSuiteTimer({ binding: 'koffi', files }),
    ),
]

const RATIOS = [
  createSuiteRow('suite', '200 tests in 1 file', 1.6, {}),
  createSuiteRow('suite', 'The same with `origins: false`', 1.35, { origins: false }),
  createSuiteRow('suite', "The same with `checker: 'asan'`", undefined, { checker: 'asan' }),
  createSuiteRow('files', '200 tests in 20 files', 1.3, { files: 20 }),
  createSuiteRow('files', "The same with `checker: 'asan'`", undefined, { files: 20, checker: 'asan' }),
  [
    'isolate',
    'What `isolate` adds to 200 tests',
    '200 bare forks',
    1.5,
    () => compareWithBaseline(measureIsolationCost(), () => runBaseline('fork', 200)),
  ],
  [
    'call',
    'A scalar call under Memcheck',
    'a bare pipe round trip',
    0.35,
    () =>
      compareWithBaseline(
        () => runProbe('call', ['memcheck']),
        () => runProbe('call', ['pipe', ...buildValgrindArgs('./baseline')]),
      ),
  ],
  [
    'none',
    "A scalar call with `checker: 'none'`",
    'plain koffi',
    3,
    () =>
      compareWithBaseline(
        () => runProbe('call', ['none']),
        () => runProbe('call', ['koffi']),
      ),
  ],
  [
    'compute',
    'A call that computes',
    'the same from `main`',
    1.05,
    () =>
      compareWithBaseline(
        () => runProbe('work', ['compute', ITERATIONS_PER_SECOND]),
        () => runBaseline('compute', ITERATIONS_PER_SECOND),
      ),
  ],
  ['zlib', 'zlib compressing 1 MB', 'the same from `main`', 1.05, () => measureRealWorkload('zlib')],
  ['sqlite', 'SQLite inserting 5,000 rows', 'the same from `main`', 1.5, () => measureRealWorkload('sqlite')],
  ['bytes', '100 MB in and back', '`malloc`, `read`, `write` and `free` in C', 1.1, () => measureRealWorkload('bytes')],
  [
    'blocks',
    '200 tests over 100,000 live blocks',
    'the same leak checks from C',
    1.1,
    () => measureRealWorkload('blocks'),
  ],
  [
    'load',
    '`load()` of `sqlite3.h`, warm',
    '`valgrind /bin/true`',
    1.3,
    () => compareWithBaseline(() => runProbe('work', ['load']), timeValgrindStartup),
  ],
  [
    'load',
    'The same, with only the host cached',
    '`valgrind /bin/true`',
    3,
    () => compareWithBaseline(() => loadAfterClearing(/^host/), timeValgrindStartup),
  ],
  [
    'load',
    'The same, with an empty cache',
    '`valgrind /bin/true`',
    3,
    () => compareWithBaseline(() => loadAfterClearing(/^$/), timeValgrindStartup),
  ],
  [
    'project',
    'An unchecked `load()` with `project`, warm',
    'the same with `sources`',
    1.5,
    () =>
      compareWithBaseline(
        () => runProbe('project', ['cmake']),
        () => runProbe('project', ['sources']),
      ),
  ],
  [
    'sweep',
    'A step of the allocation sweep',
    'a bare fork',
    1.5,
    () =>
      compareWithBaseline(
        () => runProbe('work', ['sweep']),
        async () => (await runBaseline('fork', 60)) / 60,
      ),
  ],
  ['cases', '`memvet test`, 200 cmocka cases', 'plain Valgrind', 1.3, measureCmockaCases],
  ['cases', "Only Node's start and the 200 leak checks", 'plain Valgrind', undefined, measureCmockaLowerBound],
  ['cases', '`memvet test`, 200 cases of `--cases`', 'plain Valgrind', 1.3, measureNamedCases],
  ['failing', '`memvet test`, 1,000 cases that meet one bug', 'plain Valgrind', undefined, measureFailingCases],
  ['ctest', '`memvet test`, 8 CTest tests of 200 cases', '`ctest -T memcheck`', 1, measureCtestSuite],
]

async function measureWatchLatency() {
  const child = runProgram(process.execPath, [...writeSuite({ binding: 'memvet' }), '--watch'], {
    buffer: false,
    reject: false,
  })
  const nextResult = () =>
    new Promise((resolve) => {
      const listen = (chunk) => String(chunk).includes('calls checked') && resolve(child.stdout.off('data', listen))
      child.stdout.on('data', listen)
    })
  await nextResult()
  const times = await repeatMeasurement(async () => {
    await new Promise((resolve) => setTimeout(resolve, 500))
    appendFileSync(join(directory, 'stack.c'), '\n')
    return measureDuration(nextResult)
  })
  child.kill('SIGINT')
  await child
  return formatDuration(computeMedian(times))
}

async function measureCmockaTime() {
  await buildCmocka()
  return formatDuration(computeMedian(await repeatMeasurement(() => measureDuration(() => runValgrind('./cmocka')))))
}

const FIGURES = [
  ['cmocka', 'The 200 tests in cmocka, the whole binary under Valgrind', measureCmockaTime],
  ['watch', 'From saving the `.c` file to the result of the 200 tests, in watch mode', measureWatchLatency],
]

async function measureScaleRow(label, name, size) {
  const [small, large] = [await runProbe('scale', [name, size / 10]), await runProbe('scale', [name, size])]
  return `| ${label} | ${formatDuration(large.time)} | ${(large.time / small.time).toFixed(1)} | ${small.node} → ${large.node} MB | ${small.host} → ${large.host} MB |`
}

await prepareProject()
console.log(
  `${cpus().length} × ${cpus()[0].model}, Node ${process.version}, ${(await runProgram('valgrind', ['--version'])).stdout}\n`,
)
console.log('| Work | Time | Baseline | Ratio | Spread | Target |\n|---|---|---|---|---|---|')
for (const [, work, against, target, measure] of RATIOS.filter(([name]) => isSelected(name))) {
  const { subject, baseline: base, ratio, spread } = await measure()
  const cells = [
    work,
    formatDuration(subject),
    `${formatDuration(base)}, ${against}`,
    ratio.toFixed(2),
    `${Math.round(100 * spread)}%`,
  ]
  console.log(`| ${cells.join(' | ')} | ${target ?? ''}${ratio > target ? ', missed' : ''} |`)
}
console.log('\n| Work | Result |\n|---|---|')
for (const [, work, measure] of FIGURES.filter(([name]) => isSelected(name)))
  console.log(`| ${work} | ${await measure()} |`)
if (isSelected('scale')) {
  console.log('\n| Work | Time | Against a tenth of it | Peak of Node | Peak of the host |\n|---|---|---|---|---|')
  const whole = await compareWithBaseline(
    createSuiteTimer({ binding: 'memvet', tests: 2000 }),
    createSuiteTimer({ binding: 'memvet' }),
  )
  console.log(
    `| 2,000 tests, whole \`vitest run\` | ${formatDuration(whole.subject)} | ${whole.ratio.toFixed(1)} | | |`,
  )
  console.log(await measureScaleRow('2,000 scopes of 10 calls', 'scopes', 2000))
  console.log(await measureScaleRow('A million calls', 'calls', 1e6))
  console.log(await measureScaleRow('100,000 live blocks, and 100 leak checks', 'blocks', 1e5))
  console.log(await measureScaleRow('1,000 findings', 'findings', 1000))
}
if (isSelected('bind')) {
  console.log('\n| Work | Time | Against a tenth of it | Target |\n|---|---|---|---|')
  // The first load builds the host, which is excluded from the binding time.
  await measureBindTimes(1)
  const [small, large] = [await measureBindTimes(1e4), await measureBindTimes(1e5)]
  for (const cache of ['cold', 'warm']) {
    const ratio = large[cache] / small[cache]
    const target = ratio > 12 ? '12, missed' : '12'
    console.log(
      `| Binding 100,000 functions, ${cache} | ${formatDuration(large[cache])} | ${ratio.toFixed(1)} | ${target} |`,
    )
  }
}

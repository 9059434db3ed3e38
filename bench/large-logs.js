// Measures the peak memory and the time of `memvet report` on large logs: node bench/large-logs.js [megabytes] [name]
import { closeSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { execa } from 'execa'

const cli = join(import.meta.dirname, '../dist/harness/cli/main.js')
const size = Number(process.argv[2] ?? 500) * 1e6
const PRINT_PEAK = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))'

function formatXmlError(name, depth) {
  const frame = (line) =>
    `<frame><ip>0x1</ip><obj>/home/dev/project/app</obj><fn>${name}</fn><dir>/home/dev/project</dir><file>app.c</file><line>${line}</line></frame>\n`
  const frames = Array.from({ length: depth }, (_, index) => frame(index + 1)).join('')
  return `<error><kind>InvalidRead</kind><what>Invalid read of size 1</what><stack>${frames}</stack></error>\n`
}

function formatTextError(name, pid) {
  const frames = [1, 2, 3, 4].map((line) => `==${pid}==    by 0x1091D7: ${name} (app.c:${line})\n`).join('')
  return `==${pid}== Invalid read of size 1\n${frames}==${pid}== \n`
}

/** The header of each log, and a generator of its nth record. */
const LOGS = {
  'xml-repeats': ['<valgrindoutput>', () => formatXmlError('parse', 4)],
  'xml-distinct': ['<valgrindoutput>', (n) => formatXmlError(`parse_${n}`, 1)],
  'xml-distinct-deep': ['<valgrindoutput>', (n) => formatXmlError(`parse_${n}`, 50)],
  'xml-one-line': ['<valgrindoutput><error><what>', () => 'x'.repeat(1000)],
  'text-repeats': ['', () => formatTextError('parse', 1)],
  'text-distinct': ['', (n) => formatTextError(`parse_${n}`, 1)],
  'text-processes': ['', (n) => formatTextError('parse', n + 1)],
  'text-one-line': [formatTextError('parse', 1), () => 'x'.repeat(1000)],
}

function writeLog(path, start, part) {
  const file = openSync(path, 'w')
  let written = writeSync(file, start)
  for (let n = 0; written < size; n += 100)
    written += writeSync(file, Array.from({ length: 100 }, (_, index) => part(n + index)).join(''))
  closeSync(file)
}

const directory = mkdtempSync(join(tmpdir(), 'memvet-bench-'))
try {
  for (const [name, [start, part]] of Object.entries(LOGS)) {
    if (!name.includes(process.argv[3] ?? '')) continue
    writeLog(join(directory, 'log'), start, part)
    const args = ['--import', PRINT_PEAK, cli, 'report', 'log', '-o', 'report.sarif']
    const { stderr, durationMs } = await execa(process.execPath, args, { cwd: directory, reject: false })
    const peak = Math.round(Number(stderr.split('\n').at(-1)) / 1024)
    console.log(`${name}: ${peak} MiB, ${Math.round(durationMs / 1000)} s. ${stderr.split('\n')[0]}`)
  }
} finally {
  rmSync(directory, { recursive: true })
}

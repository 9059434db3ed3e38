import { readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { execa } from 'execa'
import { readText } from '../helpers/index.js'

/** memvet's compiler flags for `sources`, so that both sides run the same code. */
const BASE_FLAGS = ['-g', '-gdwarf-4', '-O0', '-fPIC', '-fno-builtin-memcpy']
const STEP = /^(?:extern "C" )?long (run\w*)\((?:void)?\)/gm
const BUG = /\/\/ BUG ([a-z-]+)(?: since 3\.(\d+))?$/

/** Reads the cases of one directory. README.md describes their format. */
export function readCases(topic) {
  const directory = join(import.meta.dirname, 'cases', topic)
  const paths = readdirSync(directory).map((name) => join(directory, name))
  return paths.filter((path) => /^[^.]+\.(c|cpp)$/.test(basename(path))).map((path) => readCase(path, paths))
}

function readCase(path, paths) {
  const [name] = basename(path).split('.')
  const files = paths.filter((other) => basename(other).startsWith(`${name}.`) && !other.endsWith('.map'))
  const text = readText(path)
  return {
    name,
    files,
    library: readUnit(path, paths),
    companions: files.filter((file) => file !== path).map((file) => readUnit(file, paths)),
    steps: [...text.matchAll(STEP)].map(([, step]) => step),
    buildsDiffer: /^\/\/ oracle: each build$/m.test(text),
  }
}

function readUnit(path, paths) {
  const text = readText(path)
  const flags = (directiveName) => new RegExp(`^// ${directiveName}: (.*)$`, 'm').exec(text)?.[1].split(' ') ?? []
  const versionScript = path.replace(/\.\w+$/, '.map')
  const ldflags = flags('ldflags')
  if (paths.includes(versionScript)) ldflags.push(`-Wl,--version-script=${versionScript}`)
  return { path, compiler: path.endsWith('.cpp') ? 'g++' : 'gcc', cflags: flags('cflags'), ldflags }
}

/** Returns the errors that the case's comments expect from Valgrind 3.`minor`. */
export function listMarkedBugs({ files }, minor) {
  const bugs = []
  for (const file of files) {
    for (const [index, line] of readText(file).split('\n').entries()) {
      const [, kind, since = 0] = BUG.exec(line) ?? []
      if (kind && minor >= Number(since)) bugs.push(`${kind} ${basename(file)}:${index + 1}`)
    }
  }
  return bugs.sort()
}

/** Names an error by its kind and the first of `frames` that is in the case's own files. */
export function formatErrorLabel({ files }, kind, frames) {
  const names = files.map((file) => basename(file))
  const frame = frames.find(({ file }) => file && names.includes(basename(file)))
  return frame ? `${kind} ${basename(frame.file)}:${frame.line}` : `${kind} outside the library`
}

export function toSortedSet(labels) {
  return [...new Set(labels)].sort()
}

/** Builds the library and its companions in `directory`. The `ldflags` returned include its dependencies. */
export async function buildCase({ library, companions }, directory) {
  const ldflags = [...library.ldflags]
  for (const unit of companions) {
    const [, role] = basename(unit.path).split('.')
    const output = join(directory, `${role}.so`)
    await execa(unit.compiler, [...BASE_FLAGS, ...unit.cflags, '-shared', unit.path, '-o', output, ...unit.ldflags])
    if (role.endsWith('dependency')) ldflags.push(output)
  }
  const object = join(directory, 'library.o')
  const shared = join(directory, 'library.so')
  await execa(library.compiler, [...BASE_FLAGS, ...library.cflags, '-c', library.path, '-o', object])
  await execa(library.compiler, ['-shared', object, '-o', shared, ...ldflags])
  return { directory, object, shared, ldflags }
}

export function formatPrototypes({ steps }) {
  return steps.map((step) => `long ${step}(void);\n`).join('')
}

/** Reads the output that a run wrote to its working directory, through trace.h or otherwise. */
export function readTrace(cwd) {
  return readdirSync(cwd).includes('trace') ? readText(cwd, 'trace') : ''
}

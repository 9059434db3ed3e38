// The oracle: the output of gcov or llvm-cov for the files that the compiler's own runtime wrote.
import { readFileSync } from 'node:fs'
import { basename } from 'node:path'
import { execaSync } from 'execa'

/** Both sides are normalised to this shape, by file name: line counts, branch counts by line, and calls by function. */
function getFileEntry(files, path) {
  files[basename(path)] ??= { lines: {}, branches: {}, functions: {} }
  return files[basename(path)]
}

function addCount(counts, key, count) {
  counts[key] = (counts[key] ?? 0) + Number(count)
}

function addBranches({ branches }, line, taken) {
  for (const [index, count] of taken.entries()) addCount(branches, `${line}: ${index + 1} of ${taken.length}`, count)
}

function addGcov(files, notes, cwd) {
  const { stdout } = execaSync('gcov', ['--branch-probabilities', '--json-format', '--stdout', notes], { cwd })
  for (const { file, lines, functions } of JSON.parse(stdout).files.filter(({ lines }) => lines.length > 0)) {
    const entry = getFileEntry(files, file)
    for (const { name, execution_count } of functions) addCount(entry.functions, name, execution_count)
    for (const { line_number, count, branches } of lines) {
      addCount(entry.lines, line_number, count)
      addBranches(
        entry,
        line_number,
        branches.map((branch) => branch.count),
      )
    }
  }
}

function addLlvmCov(files, notes, cwd) {
  const { stdout } = execaSync('llvm-cov', ['gcov', '-b', '-c', '-t', notes], { cwd })
  for (const listing of stdout.split(/^ +-: +0:Source:/m).slice(1)) {
    const counted = [...listing.matchAll(/^ *(\d+|#+): *(\d+):.*((?:\nbranch .*)*)/gm)]
    if (counted.length === 0) continue
    const entry = getFileEntry(files, listing.split('\n')[0])
    for (const [, name, count] of listing.matchAll(/^function (\S+) called (\d+)/gm))
      addCount(entry.functions, name, count)
    for (const [, count, line, branches] of counted) {
      addCount(entry.lines, line, Number(count) || 0)
      addBranches(
        entry,
        line,
        [...branches.matchAll(/taken (\d+)|never/g)].map(([, taken = 0]) => taken),
      )
    }
  }
}

/** `cwd` is the compiler's working directory. */
export function runGcov(compiler, notes, cwd) {
  const files = {}
  for (const path of notes) (compiler.includes('clang') ? addLlvmCov : addGcov)(files, path, cwd)
  return files
}

export function readLcov(path) {
  const files = {}
  for (const record of readFileSync(path, 'utf8').split('end_of_record\n').slice(0, -1)) {
    const entry = getFileEntry(files, /^SF:(.*)/m.exec(record)[1])
    for (const [, line, count] of record.matchAll(/^DA:(\d+),(\d+)$/gm)) addCount(entry.lines, line, count)
    for (const [, count, name] of record.matchAll(/^FNDA:(\d+),(.*)/gm)) addCount(entry.functions, name, count)
    const blocks = {}
    for (const [, block, count] of record.matchAll(/^BRDA:(\d+,\d+),\d+,(\d+|-)$/gm))
      blocks[block] = [...(blocks[block] ?? []), Number(count) || 0]
    for (const [block, taken] of Object.entries(blocks)) addBranches(entry, block.split(',')[0], taken)
  }
  return files
}

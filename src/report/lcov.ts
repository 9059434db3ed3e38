import { computeCoverageRatios, type FileCoverage } from './coverage.ts'

/** The format has no escapes, so a line break in a name would inject an arbitrary record. */
function replaceLineBreaks(text: string): string {
  return text.replace(/[\r\n]/g, ' ')
}

/** lcov 2 rejects an executed line with no taken branch, which results from a crash in the line's condition. */
function filterConsistentBranches({ lines, branches }: FileCoverage): FileCoverage['branches'] {
  return Object.fromEntries(
    Object.entries(branches).filter(([line, lists]) => !lines[+line] || lists.flat().some(Boolean)),
  )
}

/**
 * lcov 2 assumes that a function extends to the next one, and rejects it if its call count and lines then disagree, as
 * with an uncalled lambda. The format can give a function's end line, but only in forms that older readers misparse.
 */
function filterConsistentFunctions({ lines, functions }: FileCoverage): FileCoverage['functions'] {
  const coveredLines = Object.keys(lines)
    .map(Number)
    .filter((line) => lines[line])
  const calledStartLines = new Set(functions.filter(({ count }) => count > 0).map(({ line }) => line))
  const accepted = new Set<number>()
  for (const start of [...new Set(functions.map(({ line }) => line))].sort((a, b) => b - a)) {
    const hasCoveredLine = (coveredLines.at(-1) ?? 0) >= start
    if (calledStartLines.has(start) !== hasCoveredLine) continue
    accepted.add(start)
    while (coveredLines.length > 0 && (coveredLines.at(-1) as number) >= start) coveredLines.pop()
  }
  return functions.filter(({ line }) => accepted.has(line))
}

function formatBranchRecords({ lines, branches }: FileCoverage): string[] {
  return Object.entries(branches).flatMap(([line, lists]) =>
    lists.flatMap((branchCounts, block) =>
      branchCounts.map((hitCount, branch) => `BRDA:${line},${block},${branch},${lines[+line] ? hitCount : '-'}`),
    ),
  )
}

function formatFileRecords(file: FileCoverage): string[] {
  const { lines, branches, functions } = computeCoverageRatios([file])
  return [
    'TN:',
    `SF:${replaceLineBreaks(file.path)}`,
    ...file.functions.map(({ name, line }) => `FN:${line},${replaceLineBreaks(name)}`),
    ...file.functions.map(({ name, count }) => `FNDA:${count},${replaceLineBreaks(name)}`),
    `FNF:${functions.total}`,
    `FNH:${functions.covered}`,
    ...formatBranchRecords(file),
    `BRF:${branches.total}`,
    `BRH:${branches.covered}`,
    ...Object.entries(file.lines).map(([line, hitCount]) => `DA:${line},${hitCount}`),
    `LF:${lines.total}`,
    `LH:${lines.covered}`,
    'end_of_record',
  ]
}

/** Yields a tracefile in the format of lcov's `geninfo`, one source file at a time. */
export function* formatLcovChunks(files: FileCoverage[]): Generator<string> {
  for (const file of files) {
    const accepted = { ...file, branches: filterConsistentBranches(file), functions: filterConsistentFunctions(file) }
    yield `${formatFileRecords(accepted).join('\n')}\n`
  }
}

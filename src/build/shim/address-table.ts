import type { ShimLine } from './compile-time-probe.ts'

/** Generates the shim's `memvet_address` function, through which the host looks up every address in the shim. */

export const SHIM_FILE_LABEL = 'memvet-shim'
/** Compile time grows superlinearly with function length, so the `switch` is split across several functions. */
const MAX_CASES_PER_FUNCTION = 256
/** Valgrind merges adjacent code with equal line numbers, even across files, so this number matches no source's. */
const SYNTHETIC_LINE_DIRECTIVE = '#line 900000 "memvet-addresses"'

/** Makes the compiler attribute diagnostics in the following code to the shim line at `index`. */
export function formatLineDirective(index: number): string {
  return `#line ${index + 1} "${SHIM_FILE_LABEL}"`
}

export function renderAddressTable(lines: ShimLine[]): string {
  const entries: string[] = []
  const casesByChunk = new Map<number, string[]>()
  for (const [lineIndex, { address }] of lines.entries()) {
    if (!address) continue
    const { index, expression, isRuntimeAddress } = address
    if (!isRuntimeAddress) {
      entries[index] = `${formatLineDirective(lineIndex)}\n(void *)${expression},`
      continue
    }
    const chunkIndex = Math.floor(index / MAX_CASES_PER_FUNCTION)
    if (!casesByChunk.has(chunkIndex)) casesByChunk.set(chunkIndex, [])
    casesByChunk.get(chunkIndex)?.push(formatLineDirective(lineIndex), `case ${index}: return (void *)${expression};`)
  }
  return [
    SYNTHETIC_LINE_DIRECTIVE,
    'static void *const memvet_table[] = {',
    Array.from(entries, (entry) => entry ?? '0,').join('\n'),
    SYNTHETIC_LINE_DIRECTIVE,
    '0 };',
    ...[...casesByChunk].map(([chunkIndex, cases]) => renderSwitchFunction(chunkIndex, cases)),
    'MEMVET_GLUE MEMVET_EXPORT void *memvet_address(int memvet_index) {',
    `if (memvet_index < ${entries.length} && memvet_table[memvet_index]) return memvet_table[memvet_index];`,
    `switch (memvet_index / ${MAX_CASES_PER_FUNCTION}) {`,
    ...[...casesByChunk.keys()].map(
      (chunkIndex) => `case ${chunkIndex}: return memvet_part_${chunkIndex}(memvet_index);`,
    ),
    '} return 0; }\n',
  ].join('\n')
}

function renderSwitchFunction(chunkIndex: number, cases: string[]): string {
  const opening = `MEMVET_GLUE static void *memvet_part_${chunkIndex}(int memvet_index) { switch (memvet_index) {`
  return [opening, ...cases, SYNTHETIC_LINE_DIRECTIVE, '} return 0; }'].join('\n')
}

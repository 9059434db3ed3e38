import { MemvetError } from '../../errors.ts'
import { isCheckerFrame, isMemvetFrame, isSystemFrame } from '../../findings/frames.ts'
import type { RawFrame } from '../../findings/raw-finding.ts'
import { loadExeca } from '../../package.ts'
import { findProgram } from '../../system/find-program.ts'

/**
 * Symbolizes code addresses with binutils. The sanitizers' own symbolizers need another process in each fork,
 * and lose a library's symbols once it is unloaded.
 */

export interface CodeLocation {
  address: string
  object: string
  offset: number
}

const frameCache = new Map<string, RawFrame[]>()
const symbolTables = new Map<string, { start: number; end: number; name: string }[]>()

export function assertBinutilsInstalled(): void {
  const missingTool = ['addr2line', 'nm', 'c++filt'].find((tool) => !findProgram(tool))
  if (missingTool)
    throw new MemvetError(
      'CHECKER_FAILED',
      `checker: 'asan' needs ${missingTool}. Install binutils (Debian and Ubuntu: sudo apt-get install binutils).`,
    )
}

function runTool(tool: string, args: string[], input = ''): string {
  return loadExeca().execaSync(tool, args, { input, reject: false, maxBuffer: 1 << 28 }).stdout
}

/** Looks up the uncached `locations`, in one batch for each object. An inlined call gives several frames. */
export function symbolize(locations: CodeLocation[]): (location: CodeLocation) => RawFrame[] {
  const getCacheKey = ({ object, offset }: CodeLocation): string => `${offset}${object}`
  const uncachedOffsets = new Map<string, Set<number>>()
  for (const location of locations)
    if (!frameCache.has(getCacheKey(location)))
      uncachedOffsets.set(location.object, (uncachedOffsets.get(location.object) ?? new Set()).add(location.offset))
  for (const [object, offsetSet] of uncachedOffsets) {
    const offsets = [...offsetSet]
    // Reading libc's debug information would take longer than everything else, for lines that are not shown.
    const isRuntime = [isSystemFrame, isCheckerFrame, isMemvetFrame].some((predicate) => predicate({ object }))
    const frameLists = isRuntime
      ? offsets.map((offset) => [findSymbolFrame(object, offset)])
      : findSourceFrames(object, offsets)
    for (const [index, offset] of offsets.entries())
      frameCache.set(getCacheKey({ object, offset, address: '' }), frameLists[index] ?? [{}])
  }
  return (location) =>
    (frameCache.get(getCacheKey(location)) ?? [{}]).map((frame) => ({
      ...frame,
      object: location.object || undefined,
      address: location.address,
    }))
}

function findSymbolFrame(object: string, offset: number): RawFrame {
  let table = symbolTables.get(object)
  if (!table) {
    const nmOutput = runTool('nm', [
      '--print-size',
      '--defined-only',
      ...(isMemvetFrame({ object }) ? [] : ['--dynamic']),
      object,
    ])
    table = [...nmOutput.matchAll(/^(\w+) (\w+) [TtWi] ([^@\s]+)/gm)]
      .map(([, start, size, name = '']) => ({
        start: Number(`0x${start}`),
        end: Number(`0x${start}`) + Number(`0x${size}`),
        name,
      }))
      // Among a function's aliases, the shortest is the public name.
      .sort((a, b) => a.name.length - b.name.length)
    symbolTables.set(object, table)
  }
  const name = table.find(({ start, end }) => offset >= start && offset < end)?.name
  return name?.startsWith('_Z') ? { function: runTool('c++filt', [name]), symbol: name } : { function: name }
}

function findSourceFrames(object: string, offsets: number[]): RawFrame[][] {
  if (!object) return []
  const output = runTool(
    'addr2line',
    ['--addresses', '--functions', '--inlines', '--exe', object],
    offsets.map((offset) => offset.toString(16)).join('\n'),
  )
  const addressOutputs = output.split(/^0x[\da-f]+\n/m).slice(1)
  const mangled = [...new Set(output.match(/^_Z\S+$/gm))]
  const demangled = mangled.length > 0 ? runTool('c++filt', [], mangled.join('\n')).split('\n') : []
  return addressOutputs.map((addressOutput) =>
    [...addressOutput.matchAll(/^(.*)\n(.*):(\d+|\?).*$/gm)].map(([, symbol = '', file = '', line]) => ({
      function: symbol === '??' ? undefined : (demangled[mangled.indexOf(symbol)] ?? symbol),
      symbol: symbol.startsWith('_Z') ? symbol : undefined,
      ...(Number(line) > 0 && { file, line: Number(line) }),
    })),
  )
}

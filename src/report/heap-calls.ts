import { COMMENT_OR_LITERAL } from '../text.ts'
import type { FileCounts } from './coverage.ts'

/** Detects allocating and freeing calls by name, since most libraries wrap `malloc` in their own functions. */

export interface HeapCall {
  line: number
  kind: 'allocation' | 'free'
  name: string
}

/** Matches a direct call, a call through a parenthesised pointer, or C++'s `new` or `delete`. */
const CALL_EXPRESSION = /\b([A-Za-z_]\w*)\s*\)?\s*\(|\b(new|delete)\b(?=\s*(?:\[\s*\])?\s+[\w*:(])/g
const FREE_WORD = /^([a-z]?free|dealloc(ate)?|destroy|delete|release|unref|munmap)$/
const ALLOCATION_WORD = /^([a-z]*alloc(ate|array)?\d*|[a-z]*(strn?|mem|wcs)dup|v?asprintf|memalign|new\d?|create|mmap)$/
const NON_HEAP_WORD = /^(is|has|can|get|set|size|count|pthread|sem)$/

function classifyFunctionName(name: string): HeapCall['kind'] | undefined {
  const words = name.split(/_|(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/).map((word) => word.toLowerCase())
  if (words.some((word) => NON_HEAP_WORD.test(word))) return undefined
  if (words.some((word) => FREE_WORD.test(word))) return 'free'
  return words.some((word) => ALLOCATION_WORD.test(word)) ? 'allocation' : undefined
}

/** Returns the heap calls on executable lines that never ran. */
export function findUnreachedHeapCalls(source: string, { lines, functions }: FileCounts): HeapCall[] {
  const code = source.replace(COMMENT_OR_LITERAL, (text) => text.replace(/[^\n]/g, ' '))
  const definitionLines = new Set(functions.map(({ line }) => line))
  return code.split('\n').flatMap((text, index) => {
    const line = index + 1
    if (lines[line] !== 0) return []
    // On a function's first line, skip the function's own name, which is not a call.
    const body = definitionLines.has(line) ? (/\{.*/.exec(text)?.[0] ?? '') : text
    return [...body.matchAll(CALL_EXPRESSION)].flatMap(([, functionName, operator]) => {
      const name = (functionName ?? operator) as string
      const kind = classifyFunctionName(name)
      return kind ? { line, kind, name } : []
    })
  })
}

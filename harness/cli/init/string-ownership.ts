import type { LoadOptions } from '../../../src/entries/basics.ts'
import { type ExportedSymbol, type FunctionType, isCharacter, readSource } from '../../../src/entries/builds.ts'

/** Finds the functions whose header says that the caller must free the string that they return. */

const FREE_VERBS = String.raw`\w*free\w*|release[ds]?|deallocated?`
const CALLER_FREES = new RegExp(
  [
    String.raw`\b(caller|you|user|application)('s)?\b[^.]*\b(${FREE_VERBS}|owns|ownership)\b`,
    String.raw`\b(must|should|needs? to|has to)( later)? be (${FREE_VERBS})`,
    String.raw`\b(free|release)(\(\))? (it|this|the (result|returned|string))`,
    String.raw`\b(freed?|released?) (with|using|by calling)\b`,
    String.raw`\bowned by the caller|\bnewly[ -]allocated|\bmalloc'?e?d\b|transfer full`,
  ].join('|'),
  'i',
)
const CALLER_MUST_NOT_FREE = new RegExp(
  String.raw`(\b(not|never|no need)\b|n't)[^.]{0,30}\b(${FREE_VERBS}|own)\b|\bowned by (?!the caller)|\b(until|when|after)\b[^.]*\b(${FREE_VERBS})|\bstatic(ally)?\b|\bborrowed\b`,
  'i',
)

function getFunctionType(entry: ExportedSymbol): FunctionType {
  return entry.getType() as FunctionType
}

function returnsMutableString(entry: ExportedSymbol): boolean {
  const { result } = getFunctionType(entry)
  return result.kind === 'pointer' && result.aliases.length === 0 && isCharacter(result.target) && !result.target.const
}

function isGenericDeallocator(entry: ExportedSymbol): boolean {
  const [first, second] = getFunctionType(entry).parameters
  if (!/free/i.test(entry.symbol.name) || second || first?.type.kind !== 'pointer') return false
  return first.type.target.kind === 'void' || isCharacter(first.type.target)
}

/** Returns a function's doc comment, even above an export macro, and sentences elsewhere about its result. */
function collectDocumentation({ name, file, line, doc }: ExportedSymbol['symbol']): string[] {
  const text = readSource(file)
  const precedingText = text.split('\n', line - 1).join('\n')
  const commentBeforeMacro = /\*\/\s*[A-Z][A-Z\d_]+\s*$/.test(precedingText)
    ? precedingText.slice(precedingText.lastIndexOf('/*'))
    : ''
  const comments = text.match(/\/\*[\s\S]*?\*\//g) ?? []
  const sentences = comments.flatMap((comment) => comment.split(/\.\s/))
  const isAboutResult = new RegExp(String.raw`\b(results?|returned)\b.*\b${name}\b`, 's')
  const passages = [doc ?? commentBeforeMacro, ...sentences.filter((sentence) => isAboutResult.test(sentence))]
  return passages.map((passage) => passage.replace(/\s*\n[\s*]*/g, ' '))
}

export function inferStringOwnership(functions: ExportedSymbol[]): NonNullable<LoadOptions['functions']> {
  const deallocatorNames = functions.filter(isGenericDeallocator).map(({ symbol }) => symbol.name)
  const findDeallocator = ({ symbol }: ExportedSymbol): string | undefined => {
    const { deallocator } = symbol
    if (typeof deallocator === 'string') return ['free', ...deallocatorNames].find((name) => name === deallocator)
    const doc =
      collectDocumentation(symbol).find(
        (passage) => CALLER_FREES.test(passage) && !CALLER_MUST_NOT_FREE.test(passage),
      ) ?? ''
    if (!deallocator && !doc) return undefined
    const words: string[] = doc.match(/\w+/g) ?? []
    const documentedDeallocator = deallocatorNames.find((name) => words.includes(name))
    if (documentedDeallocator) return documentedDeallocator
    return deallocatorNames.length === 1 && !/\bfree ?\(/.test(doc) ? deallocatorNames[0] : 'free'
  }
  const entries = functions
    .filter(returnsMutableString)
    .map((entry) => [entry.symbol.name, { free: findDeallocator(entry) }] as const)
  return Object.fromEntries(entries.filter(([, { free }]) => free))
}

import { buildErrorFiles, MemvetError } from '../errors.ts'
import type { CommentIndex } from './comments.ts'
import type { DeclarationLocation } from './declarations.ts'
import { splitTokens, type Token } from './tokens.ts'

/** A `// $ name args` comment, as in headers written for pythy. */
export interface Directive extends DeclarationLocation {
  name: string
  args: string[]
  /** The function that is declared directly below the directive. */
  subject?: string
}

const DIRECTIVE_NAMES = [
  'class',
  'init',
  'func_alias',
  'define',
  'wrapper',
  'encode_string_args',
  'decode_string_rtn',
  'private',
  'len',
  'cleanup',
  'property',
]

export function createDirectiveError({ file, line }: DeclarationLocation, message: string): MemvetError {
  const error = new MemvetError('INVALID_DIRECTIVE', `${file}:${line}: ${message}`)
  buildErrorFiles.set(error, [file])
  return error
}

/** A file with no known directive is treated as having none, so `// $ make install` is only a comment there. */
export function readDirectives(file: string, comments: CommentIndex): Directive[] {
  const directives = comments.all
    .filter(({ text }) => text.startsWith('//'))
    .flatMap(({ text, line }) =>
      text.split('\n').flatMap((row, offset) => {
        const [name, ...args] = /^\/\/\s*\$\s+(\S.*)$/.exec(row)?.[1]?.trim().split(/\s+/) ?? []
        return name ? [{ name, args, file, line: line + offset }] : []
      }),
    )
  if (!directives.some(({ name }) => DIRECTIVE_NAMES.includes(name))) return []
  const unknown = directives.find(({ name }) => !DIRECTIVE_NAMES.includes(name))
  if (unknown)
    throw createDirectiveError(
      unknown,
      `unknown directive "${unknown.name}". The directives are: ${DIRECTIVE_NAMES.join(', ')}.`,
    )
  return directives
}

/** Applies `define from -> to` to the tokens after the directive in the same file. */
export function applyDefine(tokens: Token[], directive: Directive): Token[] {
  const [from = [], to = []] = directive.args.join(' ').split('->').map(splitTokens)
  if (from.length === 0 || to.length === 0)
    throw createDirectiveError(directive, 'write this as "// $ define <text> -> <replacement>".')
  const result: Token[] = []
  for (let index = 0; index < tokens.length; index++) {
    const token = tokens[index] as Token
    const isAfterDirective = token.file === directive.file && token.line > directive.line
    if (isAfterDirective && from.every((text, offset) => tokens[index + offset]?.text === text)) {
      result.push(...to.map((text) => ({ ...token, text })))
      index += from.length - 1
    } else result.push(token)
  }
  return result
}

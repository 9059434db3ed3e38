import type { FormatAttribute } from '../../../header/declarations.ts'
import { BUILTIN_FORMATS } from '../../../values/variadic.ts'

/** The symbols that compilers and glibc's headers substitute for a call of a libc function. */

/** A symbol that implements a function, such as its fortified or large-file variant. */
export interface SymbolVariant {
  symbol: string
  /** The indexes of the variant's extra arguments, such as a buffer size. Absent if it appends one argument. */
  added?: number[]
  /** The variant is not variadic, although the function is. */
  isFixed?: boolean
}

/** A function that gcc substitutes for simple calls of another, such as `puts` for `printf`. */
export interface CallSubstitution {
  symbol: string
  /** `result` and `parameters` are C type names. */
  result: string
  parameters: string[]
  /** Reconstructs the original arguments from the substitute's `args` and the text of the calling `statement`. */
  restoreArguments(args: unknown[], statement: string): unknown[]
}

/** The indexes of a fortified variant's extra arguments. A variant that is not listed appends one argument. */
const FORTIFIED_ARGUMENT_INDEXES: [names: RegExp, added: number[]][] = [
  [/^v?w?printf$/, [0]],
  [/^v?(fw?|d|as|obstack_)v?printf$|^v?syslog$|^(fgetw?s|fread)(_unlocked)?$/, [1]],
  [/^v?sprintf$/, [1, 2]],
  [/^v?s[nw]printf$/, [2, 3]],
  [/^recv(from)?$/, [3]],
  [/longjmp$/, []],
]

const LARGE_FILE_SYMBOLS: Record<string, string> = {
  readdir_r: 'readdir64_r',
  preadv2: 'preadv64v2',
  pwritev2: 'pwritev64v2',
}

const FORMATS: Record<string, FormatAttribute> = {
  ...BUILTIN_FORMATS,
  dprintf: { style: 'printf', parameter: 1 },
  asprintf: { style: 'printf', parameter: 1 },
  syslog: { style: 'printf', parameter: 1 },
  warn: { style: 'printf', parameter: 0 },
  warnx: { style: 'printf', parameter: 0 },
  err: { style: 'printf', parameter: 1 },
  errx: { style: 'printf', parameter: 1 },
  error: { style: 'printf', parameter: 2 },
}

export const NORETURN_FUNCTIONS =
  /^(abort|(_|quick_|pthread_|thrd_)?exit|_Exit|v?errx?|__assert(_perror)?_fail|(_|sig)?longjmp)$/
export const RETURNS_TWICE_FUNCTIONS = /^_*((sig)?setjmp|vfork|getcontext)$/

/** `linkName` is the symbol that a header redirects the function to, or else `name`. */
export function listSymbolVariants(name: string, linkName: string): SymbolVariant[] {
  const offsetVariants = [
    name,
    Object.hasOwn(LARGE_FILE_SYMBOLS, name) ? (LARGE_FILE_SYMBOLS[name] as string) : `${name}64`,
  ]
  const prefixed = ['__isoc99_', '__isoc23_', '__asan_', '__xpg_', '__sysv_', '_IO_'].map((prefix) => prefix + name)
  const added = FORTIFIED_ARGUMENT_INDEXES.find(([names]) => names.test(name))?.[1]
  // Before glibc 2.33, these took the version of `struct stat` first.
  const versioned = /^[fl]?stat(at)?$/.test(name)
    ? offsetVariants.map((symbol) => `__${symbol.replace('stat', 'xstat')}`)
    : []
  return [
    ...[...new Set([linkName, ...offsetVariants, ...prefixed])].map((symbol) => ({ symbol, added: [] })),
    ...offsetVariants.map((symbol) => ({ symbol: `__${symbol}_2`, added: [], isFixed: true })),
    ...offsetVariants.map((symbol) => ({ symbol: `__${symbol}_chk`, added })),
    ...versioned.map((symbol) => ({ symbol, added: [0] })),
  ]
}

export function findBuiltinFormat(name: string): FormatAttribute | undefined {
  return Object.hasOwn(FORMATS, name) ? FORMATS[name] : undefined
}

function toCharacter(character: unknown): string {
  return String.fromCharCode(Number(character) & 255)
}

/** Returns `[format, value]` if `statement` contains the literal `format`, else `[text]`. */
function restoreFormatArguments(statement: string, format: string, value: unknown, text: string): unknown[] {
  return statement.includes(JSON.stringify(format)) ? [format, value] : [text]
}

const PUTS = { symbol: 'puts', result: 'int', parameters: ['const char *'] }
const PUTCHAR = { symbol: 'putchar', result: 'int', parameters: ['int'] }
const FPUTS = { symbol: 'fputs', result: 'int', parameters: ['const char *', 'FILE *'] }
const FPUTC = { symbol: 'fputc', result: 'int', parameters: ['int', 'FILE *'] }
const FWRITE = { symbol: 'fwrite', result: 'size_t', parameters: ['const char *', 'size_t', 'size_t', 'FILE *'] }

export const CALL_SUBSTITUTIONS = new Map<string, CallSubstitution[]>([
  [
    'printf',
    [
      {
        ...PUTS,
        restoreArguments: ([text], statement) => restoreFormatArguments(statement, '%s\n', text, `${text}\n`),
      },
      {
        ...PUTCHAR,
        restoreArguments: ([code], statement) => restoreFormatArguments(statement, '%c', code, toCharacter(code)),
      },
    ],
  ],
  [
    'fprintf',
    [
      { ...FPUTS, restoreArguments: ([text, stream]) => [stream, '%s', text] },
      {
        ...FPUTC,
        restoreArguments: ([code, stream], statement) => [
          stream,
          ...restoreFormatArguments(statement, '%c', code, toCharacter(code)),
        ],
      },
      {
        ...FWRITE,
        restoreArguments: ([text, , , stream], statement) => [
          stream,
          ...restoreFormatArguments(statement, '%s', text, `${text}`),
        ],
      },
    ],
  ],
  [
    'fputs',
    [
      { ...FPUTC, restoreArguments: ([code, stream]) => [toCharacter(code), stream] },
      { ...FWRITE, restoreArguments: ([text, , , stream]) => [text, stream] },
    ],
  ],
])

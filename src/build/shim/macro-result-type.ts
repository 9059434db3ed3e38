import { type DeclaredType, type DeclaredTypes, resolveTypedefs } from '../../header/declarations.ts'
import { FLOAT_TYPES, INTEGER_TYPES } from '../../values/layouts.ts'

/** Compilers cannot print a type in machine-readable form, so an expression is compared with every known type. */

interface CandidateType {
  text: string
  type: DeclaredType
}

const MARKER = '\x7fmemvet?result'
const MAX_POINTER_DEPTH = 3
/** Return values of `__builtin_classify_type`. */
const TYPE_CLASS = { integer: 1, pointer: 5 }
const VOID_POINTER: DeclaredType = { kind: 'pointer', target: { kind: 'builtin', name: 'void' } }

/** A struct's typedef comes before its tag, since that is the name which users know. */
function listBaseTypes(types: DeclaredTypes): CandidateType[] {
  const builtins = ['void', ...INTEGER_TYPES, ...FLOAT_TYPES, ...FLOAT_TYPES.map((name) => `${name} _Complex`)]
  const bases: CandidateType[] = builtins.map((name) => ({ text: name, type: { kind: 'builtin', name } }))
  for (const [name, declared] of Object.entries(types.typedefs)) {
    const type = resolveTypedefs(types, declared)
    const { kind } = type.kind === 'pointer' ? resolveTypedefs(types, type.target) : type
    if (kind === 'function' || type.kind === 'record') bases.push({ text: name, type: { kind: 'typedef', name } })
  }
  for (const [id, { spelling, fields = [] }] of Object.entries(types.records)) {
    if (!spelling) continue
    bases.push({ text: spelling, type: { kind: 'record', id } })
    for (const { name, type } of fields) {
      const isCallback = name && type.kind === 'pointer' && type.target.kind === 'function'
      if (isCallback) bases.push({ text: `__typeof__(((${spelling} *)0)->${name})`, type })
    }
  }
  return bases
}

function listCandidateTypes(types: DeclaredTypes): CandidateType[] {
  return listBaseTypes(types).flatMap((base) => {
    const candidates = [base]
    for (const qualifier of ['', 'const', 'volatile']) {
      let { text, type } = base
      if (qualifier === 'const') type = { ...type, const: true }
      for (let pointerDepth = 1; pointerDepth <= (qualifier === 'volatile' ? 1 : MAX_POINTER_DEPTH); pointerDepth++) {
        text += '*'
        type = { kind: 'pointer', target: type }
        candidates.push({ text: `${qualifier} ${text}`, type })
      }
    }
    return candidates
  })
}

export class ResultTypeProbe {
  readonly #candidates: CandidateType[]

  constructor(types: DeclaredTypes) {
    this.#candidates = listCandidateTypes(types)
  }

  /** Returns C statements that store the comparison results in the object file. */
  renderQuery(expression: string): string {
    const matches = this.#candidates.map(({ text }) => `__builtin_types_compatible_p(memvet_type, ${text})`)
    const value = `__builtin_choose_expr(${matches[0]}, 0, *(memvet_type *)0)`
    const results = [`__builtin_classify_type(${value})`, ...matches]
    return [
      // The comma operator gives a bit-field a type, and decays an array to a pointer.
      `typedef __typeof__(((void)0, ${expression})) memvet_type;`,
      `__attribute__((__used__)) static const struct { char memvet_m[${MARKER.length}], memvet_v[${results.length}]; }`,
      `memvet_answer = { "\\177${MARKER.slice(1)}", { ${results.join(',\n')} } };`,
    ].join('\n')
  }

  /** Absent for a type that memvet does not know. */
  readResultType(objectFile: Buffer): CandidateType | undefined {
    const start = objectFile.indexOf(MARKER)
    if (start < 0) return undefined
    const results = objectFile.subarray(start + MARKER.length)
    const match = this.#candidates.find((_, index) => results[index + 1] === 1)
    if (match) return match
    if (results[0] === TYPE_CLASS.pointer) return { text: 'void *', type: VOID_POINTER }
    // gcc gives each bit-field a type of its own width, and `__int128` can represent all of them.
    if (results[0] === TYPE_CLASS.integer) return { text: '__int128', type: { kind: 'builtin', name: '__int128' } }
    return undefined
  }
}

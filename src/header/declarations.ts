/** A header's declarations, as written. The compiler computes sizes and offsets later. */

interface Qualifiers {
  /** `false` removes a typedef's `const`, as `typeof_unqual` does. */
  const?: boolean
  atomic?: true
  /** From a `mode` attribute, which changes a number's size. */
  mode?: string
  /** The calling convention of the function that this type is or points to, as attribute text. */
  convention?: string
}

export interface ParameterList {
  parameters: DeclaredMember[]
  variadic: boolean
  /** Present if there is no prototype. `f()` leaves the parameters unspecified, while a K&R definition lists them. */
  oldStyle?: 'unlisted' | 'listed'
}

export type DeclaredType = Qualifiers &
  (
    | { kind: 'builtin'; name: string }
    | { kind: 'typedef'; name: string }
    | { kind: 'record'; id: string }
    | { kind: 'enum'; id: string }
    | { kind: 'pointer'; target: DeclaredType }
    /** `length` is C text, for the compiler to evaluate. */
    | { kind: 'array'; element: DeclaredType; length?: string }
    | ({ kind: 'function'; result: DeclaredType } & ParameterList)
    /** From `typeof` or `auto`. `expression` is C source, whose type the compiler determines. */
    | { kind: 'inferred'; expression: string }
    | { kind: 'unsupported'; name: string }
  )

/** A field or a parameter. */
export interface DeclaredMember {
  name?: string
  type: DeclaredType
  bitField?: true
}

interface TaggedType {
  /** How C code can name the type: its tag, or a `__typeof__` where it has none. */
  spelling?: string
}

interface DeclaredRecord extends TaggedType {
  union: boolean
  /** Absent for an opaque type. */
  fields?: DeclaredMember[]
  /** A `transparent_union` parameter accepts any of the union's pointer members. */
  transparent?: true
  /** Why the record's members cannot be read or written. */
  unsupportedReason?: string
}

export interface DeclaredEnum extends TaggedType {
  names: string[]
  /** As in `enum E : long`. */
  underlying?: DeclaredType
  packed?: true
}

export interface DeclarationLocation {
  file: string
  line: number
}

export interface FormatAttribute {
  style: 'printf' | 'scanf'
  /** The zero-based index of the format string parameter. */
  parameter: number
}

/** A function or a global. */
export interface DeclaredSymbol extends DeclarationLocation {
  name: string
  type: DeclaredType
  lastLine: number
  /** The linker symbol name. Absent for a `static` symbol. */
  linkName?: string
  format?: FormatAttribute
  /** From a `malloc` attribute, which may name the function that frees the result. */
  deallocator?: string | true
  /** For a function that the header defines, the identifiers that its body calls. */
  uses?: string[]
  doc?: string
}

/** The compiler and C standard, which change how some declarations are parsed. */
export interface Dialect {
  compiler: 'gcc' | 'clang'
  c23: boolean
}

export interface DeclaredTypes {
  dialect: Dialect
  typedefs: Record<string, DeclaredType>
  records: Record<string, DeclaredRecord>
  enums: Record<string, DeclaredEnum>
}

export function createDeclaredTypes(dialect: Dialect): DeclaredTypes {
  return { dialect, typedefs: {}, records: {}, enums: {} }
}

export function findTypedef(types: DeclaredTypes, name: string): DeclaredType | undefined {
  return Object.hasOwn(types.typedefs, name) ? types.typedefs[name] : undefined
}

export function resolveTypedefs(types: DeclaredTypes, type: DeclaredType): DeclaredType {
  const next = type.kind === 'typedef' ? findTypedef(types, type.name) : undefined
  return next ? resolveTypedefs(types, next) : type
}

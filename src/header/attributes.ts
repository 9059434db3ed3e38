import { type DeclaredType, type DeclaredTypes, resolveTypedefs } from './declarations.ts'

/** Parses attributes, and applies the few that change how a value is laid out or passed. */

export interface Attribute {
  /** Without a vendor prefix or surrounding underscores. */
  name: string
  args: string[]
  /** Whether the syntax is `[[name]]`, which applies strictly to the preceding element. */
  standard: boolean
}

/** Omits 32-bit conventions such as `stdcall` and `regparm`, which have no effect on a 64-bit target. */
export const CALLING_CONVENTIONS: Record<'gcc' | 'clang', string[]> = {
  gcc: [
    'ms_abi',
    'sysv_abi',
    'aarch64_vector_pcs',
    'strub',
    'preserve_none',
    'no_callee_saved_registers',
    'no_caller_saved_registers',
  ],
  clang: [
    'ms_abi',
    'sysv_abi',
    'aarch64_vector_pcs',
    'aarch64_sve_pcs',
    'vectorcall',
    'regcall',
    'preserve_most',
    'preserve_all',
    'preserve_none',
    'swiftcall',
    'intel_ocl_bicc',
    'no_caller_saved_registers',
  ],
}
const VECTOR_ATTRIBUTES = ['vector_size', 'ext_vector_type', 'neon_vector_type', 'matrix_type']
/** These attributes add hidden arguments, rename the symbol, or change the value representation. */
const UNSUPPORTED_ATTRIBUTES = {
  gcc: ['interrupt', 'hardbool', 'scalar_storage_order'],
  clang: [
    'interrupt',
    'overloadable',
    'swiftasynccall',
    'swift_context',
    'swift_async_context',
    'swift_error_result',
    'swift_indirect_result',
    'pass_object_size',
    'pass_dynamic_object_size',
  ],
}

export function stripUnderscores(token: string): string {
  return token.replace(/^__(.+)__$/, '$1')
}

/** Parses an attribute list such as `gnu::mode(QI), packed`. */
export function parseAttributes(tokens: string[], standard: boolean): Attribute[] {
  const attributes: Attribute[] = []
  let current: Attribute | undefined
  let depth = 0
  for (const token of tokens) {
    if (token === ')') depth--
    if (depth > 0) current?.args.push(stripUnderscores(token))
    else if (token === ',') current = undefined
    else if (token !== '(' && token !== ')') {
      if (!current) {
        current = { name: '', args: [], standard }
        attributes.push(current)
      }
      // The last token is the name; any earlier ones are a vendor prefix.
      current.name = stripUnderscores(token)
    }
    if (token === '(') depth++
  }
  return attributes
}

export function isCallingConvention({ name }: Attribute, { dialect }: DeclaredTypes): boolean {
  return CALLING_CONVENTIONS[dialect.compiler].includes(name)
}

export function isVectorAttribute({ name }: Attribute): boolean {
  return VECTOR_ATTRIBUTES.includes(name)
}

/** Returns the reason why a type with `attributes` is unsupported, if it is. */
export function findUnsupportedReason(attributes: Attribute[], { dialect }: DeclaredTypes): string | undefined {
  const isHarmless = ({ name, args }: Attribute): boolean =>
    name === 'scalar_storage_order' && args[0] === '"little-endian"'
  const unsupported = attributes.find(
    (attribute) => UNSUPPORTED_ATTRIBUTES[dialect.compiler].includes(attribute.name) && !isHarmless(attribute),
  )
  return unsupported && `the ${unsupported.name} attribute`
}

/** Whether a calling convention on `declared` applies to a function. gcc follows one pointer; clang follows all. */
export function canTakeConvention(declared: DeclaredType, types: DeclaredTypes): boolean {
  let type = resolveTypedefs(types, declared)
  if (types.dialect.compiler === 'gcc') {
    if (type.kind === 'pointer') type = resolveTypedefs(types, type.target)
    return type.kind === 'function'
  }
  while (type.kind === 'pointer' || type.kind === 'array')
    type = resolveTypedefs(types, type.kind === 'pointer' ? type.target : type.element)
  return type.kind === 'function'
}

export function applyAttributes(baseType: DeclaredType, attributes: Attribute[], types: DeclaredTypes): DeclaredType {
  if (attributes.length === 0) return baseType
  const unsupportedReason = findUnsupportedReason(attributes, types)
  if (unsupportedReason) return toUnsupportedType(baseType, unsupportedReason, types)
  let type = baseType
  for (const attribute of attributes) {
    const { name, args } = attribute
    if (name === 'mode') type = { ...type, mode: args[0] }
    else if (isCallingConvention(attribute, types) && canTakeConvention(type, types)) {
      const text = args.length > 0 ? `__${name}__(${args.join(' ')})` : `__${name}__`
      type = { ...type, convention: mergeConventions(type.convention, text) }
    }
  }
  return type
}

/** A function can have several conventions, such as `ms_abi` and `no_callee_saved_registers`. Sorted for comparison. */
export function mergeConventions(existing: string | undefined, added: string): string {
  return [...new Set([...(existing?.split(', ') ?? []), ...added.split(', ')])].sort().join(', ')
}

/** A function type remains a function type, so that the error is thrown when the function is called. */
function toUnsupportedType(type: DeclaredType, reason: string, types: DeclaredTypes): DeclaredType {
  const isFunction = resolveTypedefs(types, type).kind === 'function'
  return isFunction ? createUnsupportedFunction(reason) : { kind: 'unsupported', name: reason }
}

export function createUnsupportedFunction(reason: string): DeclaredType {
  return { kind: 'function', result: { kind: 'unsupported', name: reason }, parameters: [], variadic: false }
}

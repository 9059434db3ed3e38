import type { HeaderInterface } from '../build/library.ts'
import { resolveTypedefs } from '../header/declarations.ts'
import type { BindingModel } from '../library/bindings/binding-model.ts'
import { type CType, createArrayType, formatDeclaration, isFlexibleArray, type RecordField } from '../values/c-type.ts'
import { formatCType } from '../values/format-c-type.ts'

/** A member or element of a value, at any depth. */
export interface Subobject extends Pick<RecordField, 'type' | 'offset' | 'bits'> {
  /** What follows the value's name in C, as in `.items[2]`. */
  path: string
}

/** Formats the header's types as C source. */
export class TypeWriter {
  readonly #built: HeaderInterface
  readonly #bindingModel: BindingModel

  constructor(built: HeaderInterface, bindingModel: BindingModel) {
    this.#built = built
    this.#bindingModel = bindingModel
  }

  parse(text: string): CType {
    return this.#bindingModel.types.parse(text)
  }

  /** Without `name`, returns the type name for a cast. */
  formatDeclaration(type: CType, name = ''): string {
    if (type.kind === 'array' && type.aliases.length === 0)
      return this.formatDeclaration(type.element, `${name}[${type.length ?? ''}]`)
    const text = formatCType(type, this.#built.header.types).replace(/\* \*/g, '**')
    return text.endsWith('*') || name === '' || name.startsWith('[') ? `${text}${name}` : `${text} ${name}`
  }

  /** Returns `type` without `const`, so that it is assignable. */
  toWritable<T extends CType>(type: T): T {
    if (!type.const) return type
    const aliases = type.aliases.filter((alias) => !this.parse(alias).const)
    const inner = type.kind === 'array' ? { element: this.toWritable(type.element) } : {}
    return { ...type, ...inner, const: false, aliases }
  }

  /** The name of the enumerator that has this value. */
  findEnumerator(type: CType, value: bigint): string | undefined {
    if (type.kind !== 'integer' || type.builtin !== 'enum') return undefined
    const { types } = this.#built.header
    const [alias] = type.aliases
    const declared = alias ? resolveTypedefs(types, { kind: 'typedef', name: alias }) : undefined
    const names = types.enums[declared?.kind === 'enum' ? declared.id : type.name]?.names
    return names?.find((name) => {
      const constant = this.#bindingModel.constants.get(name)
      return constant?.kind === 'integer' && BigInt(constant.text) === value
    })
  }

  /** The type of a block of `size` bytes that was allocated for `element`: one object, or an array. */
  getBlockType(element: CType, size: number): CType {
    const type = element.kind === 'void' ? this.parse('unsigned char') : this.toWritable(element)
    const isSingleObject =
      type.kind === 'record' ? type.size === size || hasFlexibleArrayMember(type) : type.size === size && size > 1
    return isSingleObject ? type : createArrayType(type, size / (type.size || 1))
  }
}

export function hasFlexibleArrayMember(type: CType): boolean {
  const last = type.kind === 'record' && type.size !== undefined ? type.fields().at(-1) : undefined
  return last !== undefined && isFlexibleArray(last.type)
}

/** Whether `a` and `b` are the same C type, ignoring top-level `const`. */
export function isSameType(a: CType, b: CType): boolean {
  return a === b || getCanonicalName(a) === getCanonicalName(b)
}

function getCanonicalName(type: CType): string {
  const getQualifiedName = (inner: CType): string => `${inner.const ? 'const ' : ''}${getCanonicalName(inner)}`
  switch (type.kind) {
    case 'pointer':
      return `*${getQualifiedName(type.target)}`
    case 'array':
      return `[${type.length}]${getCanonicalName(type.element)}`
    case 'function':
      return `(${type.parameters.map((parameter) => getCanonicalName(parameter.type))}${type.variadic})${getCanonicalName(type.result)}`
    case 'record':
      return type.id
    default:
      return type.spelling ?? formatDeclaration(type)
  }
}

/** The outermost subobject at `offset` whose type satisfies `accepts`. Skips bit-fields, which have no address. */
export function findSubobject(type: CType, offset: number, accepts: (type: CType) => boolean): Subobject | undefined {
  if (offset === 0 && accepts(type)) return { path: '', type, offset }
  const index = type.kind === 'array' && type.element.size ? Math.floor(offset / type.element.size) : 0
  const candidates = type.kind === 'array' ? [getElement(type.element, index)] : listMembers(type)
  for (const subobject of candidates) {
    const relativeOffset = offset - subobject.offset
    const isInside =
      relativeOffset >= 0 && (relativeOffset < (subobject.type.size ?? 0) || isFlexibleArray(subobject.type))
    const inner = isInside && !subobject.bits ? findSubobject(subobject.type, relativeOffset, accepts) : undefined
    if (inner) return { path: subobject.path + inner.path, type: inner.type, offset }
  }
  return undefined
}

function getElement(type: CType, index: number): Subobject {
  return { path: `[${index}]`, type, offset: index * (type.size ?? 0) }
}

export function listMembers(type: CType): (Subobject & RecordField)[] {
  if (type.kind !== 'record' || type.size === undefined) return []
  return type.fields().map((field) => ({ ...field, path: `.${field.name}` }))
}

/** A struct's members or an array's elements. `availableBytes` is the size of a flexible array. */
export function listSubobjects(type: CType, availableBytes: number): Subobject[] {
  if (type.kind === 'array') {
    const length = type.length || Math.floor(availableBytes / (type.element.size || 1))
    return Array.from({ length }, (_, index) => getElement(type.element, index))
  }
  return listMembers(type)
}

/** Yields the scalars whose type satisfies `isSelected`. An array whose scalar element type does not is skipped. */
export function* iterateScalars(
  object: Subobject,
  end: number,
  isSelected: (type: CType) => boolean,
): Generator<Subobject> {
  const { type } = object
  if (!isAggregate(type)) {
    if (!object.bits && object.offset + (type.size ?? 0) <= end && isSelected(type)) yield object
    return
  }
  if (type.kind === 'array' && !isAggregate(type.element) && !isSelected(type.element)) return
  for (const subobject of listSubobjects(type, end - object.offset))
    yield* iterateScalars(
      { ...subobject, path: object.path + subobject.path, offset: object.offset + subobject.offset },
      end,
      isSelected,
    )
}

export function isAggregate(type: CType): boolean {
  return type.kind === 'record' || type.kind === 'array'
}

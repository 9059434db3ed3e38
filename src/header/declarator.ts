import {
  type Attribute,
  applyAttributes,
  canTakeConvention,
  isCallingConvention,
  isVectorAttribute,
} from './attributes.ts'
import type { DeclaredType, DeclaredTypes, ParameterList } from './declarations.ts'
import type { TypeDepthChecker } from './depth-limits.ts'

/** One derivation that a declarator applies to its base type. */
export type DeclaratorStep =
  | { kind: 'pointer'; const: boolean }
  | { kind: 'array'; length?: string }
  | ({ kind: 'function' } & ParameterList)
  | { kind: 'attributes'; attributes: Attribute[] }

interface Declarator {
  base: DeclaredType
  /** From the base type outwards. */
  steps: DeclaratorStep[]
  /** The attributes of the declaration as a whole. */
  attributes: Attribute[]
}

/** Builds the type that a declarator declares. Each attribute is applied where the dialect's compiler applies it. */
export function buildType(
  { base, steps, attributes }: Declarator,
  types: DeclaredTypes,
  depthChecker: TypeDepthChecker,
): DeclaredType {
  const inner = steps.flatMap((step) => (step.kind === 'attributes' ? step.attributes : []))
  const hasVector = attributes.some(isVectorAttribute) || inner.some(isVectorAttribute)
  let type: DeclaredType = hasVector ? { kind: 'unsupported', name: 'a vector type' } : base
  /** Calling conventions that precede their function, as in `void *__attribute__((ms_abi)) f(int)`. */
  let deferred: Attribute[] = []
  for (const [index, step] of steps.entries()) {
    if (step.kind === 'attributes') {
      const applicable = [...deferred, ...step.attributes]
      const canDefer = !canTakeConvention(type, types) && canDeferConvention(steps, index, types)
      deferred = canDefer
        ? applicable.filter((attribute) => isCallingConvention(attribute, types) && !attribute.standard)
        : []
      type = applyAttributes(type, applicable, types)
    } else type = deriveType(type, step)
    // clang applies deferred conventions to the next function; gcc, to the next attribute position or the declaration.
    if (step.kind === 'function' && types.dialect.compiler === 'clang')
      type = applyAttributes(type, deferred.splice(0), types)
    depthChecker.checkType(type)
  }
  type = applyAttributes(type, [...deferred, ...attributes], types)
  depthChecker.checkType(type)
  return type
}

function canDeferConvention(steps: DeclaratorStep[], index: number, { dialect }: DeclaredTypes): boolean {
  const next = steps.find((step, stepIndex) => stepIndex > index && step.kind !== 'attributes')
  return dialect.compiler === 'clang' || next?.kind === 'function'
}

function deriveType(type: DeclaredType, step: Exclude<DeclaratorStep, { kind: 'attributes' }>): DeclaredType {
  if (step.kind === 'function') return { ...step, result: type }
  if (step.kind === 'pointer') return { kind: 'pointer', target: type, const: step.const || undefined }
  // The compiler's output is decoded as UTF-8, so a literal with invalid bytes would get the wrong length.
  if (step.length?.includes('\ufffd'))
    return { kind: 'unsupported', name: 'an array whose length is measured from text that is not UTF-8' }
  return { ...step, element: type }
}

import { type DeclaredType, type DeclaredTypes, resolveTypedefs } from './declarations.ts'
import type { TokenStream } from './tokens.ts'
import type { DeclarationContext, TypeParser } from './type-parser.ts'

const INT: DeclaredType = { kind: 'builtin', name: 'int' }

/** Parses the declarations between `f(a, b)` and the body of a K&R definition. Returns other types unchanged. */
export function parseOldStyleParameters(
  type: DeclaredType,
  stream: TokenStream,
  parser: TypeParser,
  types: DeclaredTypes,
): DeclaredType {
  if (type.kind !== 'function' || !type.oldStyle) return type
  // Outside a definition, an identifier list leaves the parameters unspecified.
  if (stream.peek() === ';' || stream.peek() === ',') return { ...type, parameters: [], oldStyle: 'unlisted' }
  const declared = new Map<string | undefined, DeclaredType>()
  while (stream.peek() !== '{') {
    const sharedContext: DeclarationContext = { attributes: [], topLevel: true }
    const base = parser.parseSpecifiers(sharedContext)
    do {
      const parameter = parser.parseDeclarator(base, { attributes: [...sharedContext.attributes] })
      declared.set(parameter.name, parameter.type)
    } while (stream.accept(','))
    stream.expect(';')
  }
  const parameters = type.parameters.map(({ name }) => ({
    name,
    type: promoteParameterType(declared.get(name) ?? INT, types),
  }))
  return { ...type, parameters, oldStyle: 'listed' }
}

/** Without a prototype, the caller promotes each argument and the callee converts it back. */
function promoteParameterType(declared: DeclaredType, types: DeclaredTypes): DeclaredType {
  const type = resolveTypedefs(types, declared)
  if (type.kind !== 'builtin') return declared
  if (type.name === 'float') return { kind: 'builtin', name: 'double' }
  return /char|short/.test(type.name) ? INT : declared
}

import { type DeclaredTypes, findTypedef } from '../header/declarations.ts'
import type { CType } from './c-type.ts'

/** Formats `type` as C source that a name or a `*` can follow. The header's declarations must be in scope. */
export function formatCType(type: CType, types: DeclaredTypes): string {
  const text = formatUnqualifiedType(type, types)
  if (!type.const) return text
  return text.endsWith('*') ? `${text}const` : `const ${text}`
}

function formatUnqualifiedType(type: CType, types: DeclaredTypes): string {
  const alias = type.aliases.find((name) => findTypedef(types, name))
  if (alias) return alias
  switch (type.kind) {
    case 'pointer':
      return `${formatCType(type.target, types)} *`
    case 'array':
      return `__typeof__(${formatCType(type.element, types)}[${type.length ?? ''}])`
    case 'function': {
      const parameterTypes = type.parameters.map((parameter) => formatCType(parameter.type, types))
      if (type.variadic) parameterTypes.push('...')
      const convention = type.convention ? ` __attribute__((${type.convention}))` : ''
      const parameters = parameterTypes.join(', ') || (type.unprototyped ? '' : 'void')
      return `__typeof__(${formatCType(type.result, types)}${convention} (${parameters}))`
    }
    case 'record':
      return types.records[type.id]?.spelling ?? type.id
    default:
      return type.spelling ?? 'void'
  }
}

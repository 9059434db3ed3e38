/** TypeScript declarations for a header. */

export { generateDeclarations, getDeclarationPath, writeDeclarations } from '../library/declarations/generate.ts'

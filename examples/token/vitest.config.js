import { memvet } from 'memvet/vitest'

const libraries = { 'token.h': { functions: { token_new: { free: 'free' } } } }

export default { plugins: [memvet({ libraries })] }

/* A program's own plugin. */
#include <petscsys.h>

PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_own(void)
{
  return PetscPrintf(PETSC_COMM_WORLD, "own library loaded\n");
}

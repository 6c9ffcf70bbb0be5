! Never looks at ierr, as many Fortran programs do not.
#include <petsc/finclude/petscksp.h>
program unchecked
  use petscksp
  implicit none
  KSP :: ksp
  PetscErrorCode :: ierr

  call PetscInitialize(ierr)
  print '(a)', 'started'
  call KSPCreate(PETSC_COMM_WORLD, ksp, ierr)
  call KSPSetFromOptions(ksp, ierr)
  print '(a)', 'went on'
  call PetscFinalize(ierr)
end program unchecked

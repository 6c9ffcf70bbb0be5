! Backward Euler for u_t = u_xx on (0, 1), all time levels in one linear system.
#include <petsc/finclude/petscksp.h>
program all_at_once
  use petscksp
  implicit none

  PetscInt, parameter :: points = 31, levels = 32, unknowns = points*levels
  PetscReal, parameter :: pi = acos(-1d0), h = 1d0/(points + 1), tau = 0.1d0/levels, r = tau/h**2
  ! sin(pi x) is an eigenvector of the scheme: each step multiplies it by this
  PetscReal, parameter :: decay = 1/(1 + 2*r*(1 - cos(pi*h)))
  PetscReal, parameter :: rtol = 1d-12, atol = 1d-50, dtol = 1d4
  PetscScalar, parameter :: minus_one = -1
  PetscInt, parameter :: most_iterations = 10000
  Mat :: A
  Vec :: u, b, exact
  KSP :: ksp
  PetscInt :: first, last, row, level, i
  PetscScalar :: initial
  PetscReal :: error
  PetscErrorCode :: ierr
  character(len=32) :: line

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, unknowns, unknowns, ierr))
  PetscCallA(MatSetFromOptions(A, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatCreateVecs(A, u, b, ierr))
  PetscCallA(VecDuplicate(u, exact, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do row = first, last - 1
    level = row/points
    i = mod(row, points)
    initial = sin(pi*h*(i + 1))
    PetscCallA(MatSetValue(A, row, row, 1 + 2*r, INSERT_VALUES, ierr))
    if (i > 0) then
      PetscCallA(MatSetValue(A, row, row - 1, -r, INSERT_VALUES, ierr))
    end if
    if (i < points - 1) then
      PetscCallA(MatSetValue(A, row, row + 1, -r, INSERT_VALUES, ierr))
    end if
    if (level > 0) then
      PetscCallA(MatSetValue(A, row, row - points, minus_one, INSERT_VALUES, ierr))
    else
      PetscCallA(VecSetValue(b, row, initial, INSERT_VALUES, ierr))
    end if
    PetscCallA(VecSetValue(exact, row, initial*decay**(level + 1), INSERT_VALUES, ierr))
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(VecAssemblyBegin(b, ierr))
  PetscCallA(VecAssemblyEnd(b, ierr))
  PetscCallA(VecAssemblyBegin(exact, ierr))
  PetscCallA(VecAssemblyEnd(exact, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetTolerances(ksp, rtol, atol, dtol, most_iterations, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(KSPSolve(ksp, b, u, ierr))

  PetscCallA(VecAXPY(u, minus_one, exact, ierr))
  PetscCallA(VecNorm(u, NORM_INFINITY, error, ierr))
  write (line, '(a, es8.2, a)') 'error ', error, new_line('a')
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line), ierr))

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(exact, ierr))
  PetscCallA(PetscFinalize(ierr))
end program all_at_once
